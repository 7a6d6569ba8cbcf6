/* What every ingress program does to show the IPv4 Identification. */

#include <linux/bpf.h>
#include <linux/if_ether.h>
#include <linux/ip.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#define STAMP 0x0e53 /* portprog.Stamp */
#define IP_FRAGMENT 0x3fff /* more fragments, or an offset */
#define MAX_TAGS 2

/* An Ethernet header whose source is in the form that the flows expect. */
struct frame {
	__u8 destination[ETH_ALEN];
	__be16 stamp;
	__be16 id_out; /* the mark to write, or 0 for none */
	__be16 id_in;  /* the Identification that the packet came with */
	__be16 type;
};

static __always_inline struct iphdr *find_ipv4(struct frame *frame, void *end)
{
	__be16 *type = &frame->type;

	if ((void *)(frame + 1) > end)
		return 0;
#pragma unroll
	for (int i = 0; i < MAX_TAGS; i++) {
		if (*type != bpf_htons(ETH_P_8021Q) && *type != bpf_htons(ETH_P_8021AD))
			break;
		type += 2;
		if ((void *)(type + 1) > end)
			return 0;
	}
	struct iphdr *ip = (void *)(type + 1);
	if (*type != bpf_htons(ETH_P_IP) || (void *)(ip + 1) > end)
		return 0;
	return ip;
}

/* All six bytes are overwritten, so nothing that a sender put there survives. */
static __always_inline void stamp(struct xdp_md *ctx)
{
	struct frame *frame = (void *)(long)ctx->data;
	struct iphdr *ip = find_ipv4(frame, (void *)(long)ctx->data_end);

	if (ip) {
		frame->stamp = bpf_htons(STAMP);
		frame->id_out = 0;
		frame->id_in = ip->id;
	}
}
