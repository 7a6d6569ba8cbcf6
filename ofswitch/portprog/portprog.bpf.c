//go:build ignore

/* The port programs let an unmodified Open vSwitch match and write the IPv4
 * Identification, by showing it in the Ethernet source address. `make bpf`
 * rebuilds portprog.bpf.o. */

#include <linux/pkt_cls.h>

#include "stamp.h"

#define IP_DF 0x4000

/* The port's real Ethernet address, set when the program is loaded. */
volatile const __u8 port_mac[ETH_ALEN];

/* XDP, because the userspace datapath reads packets before tc does. */
SEC("xdp")
int spoofgate_in(struct xdp_md *ctx)
{
	stamp(ctx);
	return XDP_PASS;
}

/* Changes a 16-bit word of the header and mends the checksum (RFC 1624). */
static __always_inline void replace(struct iphdr *ip, __be16 *word, __be16 value)
{
	__u32 sum = (__u16)~ip->check + (__u16)~*word + value;

	sum = (sum & 0xffff) + (sum >> 16);
	ip->check = ~(sum + (sum >> 16));
	*word = value;
}

SEC("tc")
int spoofgate_out(struct __sk_buff *skb)
{
	const __u32 headers = sizeof(struct frame) + 4 * MAX_TAGS + sizeof(struct iphdr);
	__be16 seen;

	if (bpf_skb_load_bytes(skb, ETH_ALEN, &seen, sizeof(seen)) || seen != bpf_htons(STAMP))
		return TC_ACT_UNSPEC;
	bpf_skb_pull_data(skb, skb->len < headers ? skb->len : headers);

	struct frame *frame = (void *)(long)skb->data;
	struct iphdr *ip = find_ipv4(frame, (void *)(long)skb->data_end);
	if (!ip)
		return TC_ACT_UNSPEC;
	/* Packets that share a mark share an ID, so none may be fragmented later. */
	if (frame->id_out && !(ip->frag_off & bpf_htons(IP_FRAGMENT))) {
		replace(ip, &ip->id, frame->id_out);
		replace(ip, &ip->frag_off, ip->frag_off | bpf_htons(IP_DF));
	}
	__u8 *source = (__u8 *)&frame->stamp;
#pragma unroll
	for (int i = 0; i < ETH_ALEN; i++)
		source[i] = port_mac[i];
	return TC_ACT_UNSPEC;
}

char LICENSE[] SEC("license") = "Apache-2.0";
