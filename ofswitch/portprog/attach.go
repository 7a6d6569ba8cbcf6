package portprog

import (
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
)

// Attach puts the programs on a port, replacing older ones without a gap. It
// leaves another program's XDP hook alone and fails.
func (n *Namespace) Attach(p Port) error { return n.AttachWith(p, nil, true) }

// AttachWith is Attach with an ingress program of the caller's, which must be
// called IngressName. If that does not stamp, the port gets no egress program.
func (n *Namespace) AttachWith(p Port, ingress *ebpf.Program, stamps bool) error {
	link, err := n.link(p)
	if err != nil {
		return err
	}
	programs, err := load(p.RouterMAC)
	if err != nil {
		return err
	}
	defer programs.Close()
	if ingress == nil {
		ingress, stamps = programs.Programs[IngressName], true
	}
	if _, err := ingressOf(link); err != nil {
		return err
	}
	// Egress is the first to come and the last to go, so that no stamped frame leaves unrestored.
	if stamps {
		if err := n.attachEgress(link, programs.Programs[egressName]); err != nil {
			return err
		}
	}
	if err := n.attachIngress(link, ingress); err != nil {
		return fmt.Errorf("attaching the XDP program to %s: %w", p.Name, err)
	}
	if !stamps && n.hasEgress(link) {
		return n.nl.FilterDel(egressFilter(link))
	}
	return nil
}

// Ingress returns the ID of the port's ingress program, or 0 if it has none. It
// fails if the interface is not here, or has another XDP program.
func (n *Namespace) Ingress(p Port) (ebpf.ProgramID, error) {
	link, err := n.link(p)
	if err != nil {
		return 0, err
	}
	return ingressOf(link)
}

func ingressOf(link netlink.Link) (ebpf.ProgramID, error) {
	switch name, err := xdpOwner(link); name {
	case "":
		return 0, err
	case IngressName:
		return ebpf.ProgramID(link.Attrs().Xdp.ProgId), nil
	default:
		return 0, fmt.Errorf("interface %s already has the XDP program %q", link.Attrs().Name, name)
	}
}

func (n *Namespace) attachEgress(link netlink.Link, program *ebpf.Program) error {
	clsact := &netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{
		LinkIndex: link.Attrs().Index, Parent: netlink.HANDLE_CLSACT, Handle: netlink.MakeHandle(0xffff, 0),
	}}
	if err := n.nl.QdiscReplace(clsact); err != nil {
		return fmt.Errorf("adding a clsact qdisc to %s: %w", link.Attrs().Name, err)
	}
	filter := egressFilter(link)
	filter.Fd = program.FD()
	if err := n.nl.FilterReplace(filter); err != nil {
		return fmt.Errorf("attaching the egress program to %s: %w", link.Attrs().Name, err)
	}
	return nil
}

// attachIngress prefers the driver's own XDP, which is faster. Not on a veth: there
// it is slower, changes offloads and limits the MTU.
func (n *Namespace) attachIngress(link netlink.Link, program *ebpf.Program) error {
	if link.Type() != "veth" && n.setXDP(link, program.FD(), nl.XDP_FLAGS_DRV_MODE) == nil {
		return nil
	}
	return n.setXDP(link, program.FD(), nl.XDP_FLAGS_SKB_MODE)
}
