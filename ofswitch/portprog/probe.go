package portprog

// Probe reports why this process cannot load the programs, if so. It attaches nothing.
func Probe() error {
	programs, err := load([6]byte{})
	if err == nil {
		programs.Close()
	}
	return err
}
