package ovstest

import (
	"errors"
	"net"
	"syscall"
)

// Freeze stops ovs-vswitchd for the rest of the test, with its connections open.
func (o *OVS) Freeze() {
	o.t.Helper()
	raw, err := o.control.(*net.UnixConn).SyscallConn()
	if err != nil {
		o.t.Fatal(err)
	}
	controlErr := raw.Control(func(fd uintptr) {
		var peer *syscall.Ucred
		if peer, err = syscall.GetsockoptUcred(int(fd), syscall.SOL_SOCKET, syscall.SO_PEERCRED); err == nil {
			err = syscall.Kill(int(peer.Pid), syscall.SIGSTOP)
		}
	})
	if err := errors.Join(controlErr, err); err != nil {
		o.t.Fatal(err)
	}
}
