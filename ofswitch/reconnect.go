package ofswitch

import "errors"

// Reconnect closes a switch's connection. The switch keeps its flows and comes
// back, and Options.Follow then gets them all again.
func (m *Manager) Reconnect(name string) {
	if c, err := m.conn(name); err == nil {
		c.close(errors.New("its flows are to be read again"))
	}
}
