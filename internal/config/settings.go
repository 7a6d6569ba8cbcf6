package config

import (
	"crypto/ed25519"
	"encoding/binary"
	"errors"
	"net/netip"
	"time"

	packet "github.com/osrg/gobgp/v3/pkg/packet/bgp"

	"spoofgate/apps/base"
	"spoofgate/bgp"
)

func (r *reader) readAll(root node) {
	c := r.cfg
	top := root.object("", "asn", "key_file", "prefixes", "switches", "links", "host", "neighbors", "static_routes",
		"openflow", "api", "bgp", "base", "inline", "sav", "savo", "channel", "save", "dsav",
		"routeguard", "alarms", "forensics", "samples", "itrace", "detect", "state", "cluster", "log")
	c.AS.Number = or(top.need("asn"), 0, asn)
	if r.readInline(top); c.Inline == nil {
		c.KeyFile, c.Base.Key = secret(top.get("key_file"), "spoofgate.key", "keygen", ReadKey)
	}
	r.readPrefixes(top.get("prefixes"))
	r.readNetwork(top)
	r.readOpenFlow(top.get("openflow"))
	r.readAPI(top.get("api"))
	r.readBGP(top.get("bgp"))
	r.readBase(top.get("base"))
	r.readGuard(top.get("routeguard"))
	r.readRecords(top)
	r.readITrace(top)
	r.readDetect(top)
	r.readState(top.get("state"))
	r.readCluster(top)
	r.checkAuditLog(top.get("api"))
	log := top.get("log").object("", "level", "format")
	c.Log.Level = or(log.get("level"), "info", oneOf("debug", "info", "warn", "error"))
	c.Log.Format = or(log.get("format"), "console", oneOf("console", "json"))
}

func (r *reader) readPrefixes(list node) {
	for _, item := range list.list() {
		switch p, ok := value(item, netip.Prefix{}, ParsePrefix); {
		case !ok:
		case p.Bits() == 0:
			item.fail("%s cannot be a prefix of our own", p)
		case r.cfg.AS.Owns(p):
			item.fail("%s stands twice", p)
		default:
			r.cfg.AS.Prefixes = append(r.cfg.AS.Prefixes, p)
		}
	}
}

func (r *reader) readBGP(n node) {
	o, c := n.object("", "router_id", "port", "attribute_type", "hold_time", "restart_time"), &r.cfg.BGP
	c.RouterID = or(o.get("router_id"), r.defaultRouterID(), func(s string) (netip.Addr, error) {
		a, err := ParseAddress(s)
		if err == nil && (!a.Is4() || a.IsUnspecified()) {
			err = errors.New("a router ID is written as an IPv4 address other than 0.0.0.0")
		}
		return a, err
	})
	c.Port = or(o.get("port"), 179, number[uint16](1, 65535))
	c.AttributeType = or(o.get("attribute_type"), bgp.DefaultAttributeType, number[uint8](1, 255))
	// Codes up to 41 are assigned, 128 is ATTR_SET, and RFC 8093 bars the others.
	_, parsed := packet.PathAttrFlags[packet.BGPAttrType(c.AttributeType)]
	if t := c.AttributeType; parsed || t <= 41 || t == 128 || t == 129 || t >= 241 && t <= 243 {
		o.get("attribute_type").fail("code %d belongs to another attribute, and routers would drop the route; 255 is for development", t)
	}
	c.HoldTime = or(o.get("hold_time"), 90*time.Second, duration(3*time.Second, 65535*time.Second, false))
	c.RestartTime = or(o.get("restart_time"), 2*time.Minute, duration(time.Second, 4095*time.Second, true))
}

func (r *reader) defaultRouterID() netip.Addr {
	for _, port := range r.cfg.AS.Ports {
		for _, own := range port.Addresses {
			if own.Addr().Is4() && r.cfg.Inline == nil { // inline, the address is the router's
				return own.Addr()
			}
		}
	}
	return netip.AddrFrom4([4]byte(binary.BigEndian.AppendUint32(nil, r.cfg.AS.Number)))
}

func (r *reader) readBase(n node) {
	o, s := n.object("", "marks", "settle", "carrier", "ipid", "full_routes", "rotate_key_every",
		"exceptions", "origin_keys", "max_invocations", "changes_per_minute", "source_chain", "early_drop"), &r.cfg.Base
	s.OneMark = or(o.get("marks"), "multiple", oneOf("multiple", "one")) == "one"
	s.Settle = or(o.get("settle"), time.Minute, duration(base.MinSettle, base.MaxSettle, false))
	r.cfg.IPID = or(o.get("ipid"), true, boolean)
	r.cfg.EarlyDrop = or(o.get("early_drop"), true, boolean)
	s.VictimOnly = !or(o.get("source_chain"), true, boolean)
	s.Carrier = bgp.DSCP
	if or(o.get("carrier"), map[bool]string{true: "ipid"}[r.cfg.IPID], oneOf("ipid", "dscp")) == "ipid" {
		if s.Carrier = bgp.IPID; !r.cfg.IPID {
			o.get("carrier").fail("ipid cannot be the default while base.ipid is false")
		}
	}
	if full, ok := value(o.get("full_routes"), false, boolean); ok {
		s.FullRoutes = &full
	}
	s.RotateEvery = or(o.get("rotate_key_every"), 0, duration(2*s.Settle, 365*24*time.Hour, true))
	s.MaxPerOrigin = or(o.get("max_invocations"), 64, number(1, 4096))
	s.ChangesPerMinute = or(o.get("changes_per_minute"), 30, number(1, 6000))

	for _, item := range o.get("exceptions").list() {
		e := item.object("exception", "source", "ports")
		s.Exceptions = append(s.Exceptions, base.Exception{Source: or(e.need("source"), netip.Prefix{}, ParsePrefix), Ports: r.ports(e.get("ports"))})
	}
	s.OriginKeys = map[uint32]ed25519.PublicKey{}
	for _, item := range o.get("origin_keys").list() {
		k := item.object("origin key", "asn", "public_key")
		origin, ok := value(k.need("asn"), 0, asn)
		if _, twice := s.OriginKeys[origin]; ok && twice {
			k.fail("AS %d has a key already", origin)
		}
		s.OriginKeys[origin] = or(k.need("public_key"), nil, publicKey)
	}
}
