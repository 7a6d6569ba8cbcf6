package router

import (
	of "spoofgate/internal/openflow"
	"spoofgate/internal/pipeline"
	"spoofgate/internal/topology"
	"spoofgate/ofswitch"
	"spoofgate/ofswitch/portprog"
)

// scratchMAC is a locally administered address for frames inside the AS.
const scratchMAC = 0x02_00_00_00_00_00

// Bounds of the Wanted table.
const (
	wantedSeconds = 1
	wantedLimit   = 4096
)

// firstLinks returns, for each switch that can be reached from one, the port on
// which a shortest path to it starts.
func (a *App) firstLinks(from string) map[string]uint32 {
	first := map[string]uint32{from: 0}
	for queue := []string{from}; len(queue) > 0; queue = queue[1:] {
		for _, link := range a.as.Links {
			for i, near := range link {
				far := link[1-i]
				if _, seen := first[far.Switch]; seen || near.Switch != queue[0] || a.down[near] || a.down[far] {
					continue
				}
				first[far.Switch] = first[near.Switch]
				if near.Switch == from {
					first[far.Switch] = near.Number
				}
				queue = append(queue, far.Switch)
			}
		}
	}
	return first
}

func (a *App) fabricFlows() []ofswitch.Flow {
	flows := []ofswitch.Flow{owner.Flow(pipeline.Fabric, 0, of.Any, discard(noPath))}
	for _, sw := range a.as.Switches {
		first := a.firstLinks(sw.Name)
		toward := func(id uint16, at topology.Socket, arrive of.Instructions) {
			link, reachable := first[at.Switch]
			if !reachable {
				return
			}
			if at.Switch != sw.Name {
				arrive = of.Instructions{Actions: of.Set(of.EthDst, scratchMAC) + of.Move(pipeline.RegHop.All(), pipeline.FabricHop) + of.Output(link)}
			}
			flows = append(flows, owner.FlowOn(sw.Name, pipeline.Fabric, 1, of.Any.Has(pipeline.HopPort, uint64(id)), arrive))
		}
		toward(hostPort, a.as.Host.Socket, of.Instructions{Actions: of.Set(of.EthDst, a.hostMAC.Uint64()) + of.Output(a.as.Host.Number)})
		for _, port := range a.as.Ports {
			toward(port.ID, port.Socket, of.Instructions{Goto: pipeline.Adjacency})
		}
	}
	return flows
}

// SetStamped says whether the port programs are attached. If so, frames that
// they stamped keep their source address, which the egress program restores.
func (a *App) SetStamped(stamped bool, out *ofswitch.Batch) {
	a.stamped = stamped
	flows := []ofswitch.Flow{owner.Flow(pipeline.Adjacency, 0, of.Any, discard(unresolved))}
	// A packet for an unknown host is not sent to the daemon. The switch notes the
	// address in the Wanted table, which the daemon reads.
	for kind, dst := range map[uint16]of.Field{of.TypeIPv4: of.IPv4Dst, of.TypeIPv6: of.IPv6Dst} {
		do := discard(unresolved)
		do.Actions = of.Note(pipeline.Wanted, wantedSeconds, wantedLimit, kind, dst) + do.Actions
		flows = append(flows, owner.Flow(pipeline.Adjacency, 1, of.Any.Has(pipeline.HopIndex, 0).Is(of.EthType, uint64(kind)), do))
	}
	for _, port := range a.as.Ports {
		to := of.Any.Has(pipeline.HopPort, uint64(port.ID))
		send := tagFor(port) + of.ForgetInPort() + of.Output(port.Number)
		flows = append(flows, owner.FlowOn(port.Switch, pipeline.Egress, 1, to, of.Instructions{Actions: of.Set(of.EthSrc, port.MAC.Uint64()) + send}))
		if stamped {
			flows = append(flows, owner.FlowOn(port.Switch, pipeline.Egress, 2,
				to.Is(of.EthType, of.TypeIPv4).Has(pipeline.Stamp, portprog.Stamp), of.Instructions{Actions: send}))
		}
	}
	out.Put("egress", flows...)
}
