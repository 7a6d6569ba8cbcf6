package main

import (
	"bufio"
	"fmt"
	"io"
	"net/netip"
	"strconv"
	"strings"

	"spoofgate/internal/unpack"
)

// maxRows is ten times today's table.
const maxRows = 10_000_000

// readPfx2as reads CAIDA's prefix-to-AS format, plain or packed: rows of an
// address, a length and origins. Of several origins it keeps the first.
func readPfx2as(r io.Reader) (routes []route, err error) {
	if r, err = unpack.NewReader(r); err != nil {
		return nil, err
	}
	lines := bufio.NewScanner(r)
	for n := 1; lines.Scan(); n++ {
		line := strings.TrimSpace(strings.TrimPrefix(lines.Text(), "\ufeff"))
		if line == "" || line[0] == '#' {
			continue
		}
		row, err := parseRow(line)
		switch {
		case lines.Err() != nil: // the line is what was left of a damaged file
			return nil, lines.Err()
		case err != nil:
			return nil, fmt.Errorf("line %d: %w", n, err)
		case len(routes) == maxRows:
			return nil, fmt.Errorf("more than %d rows", maxRows)
		}
		routes = append(routes, row)
	}
	return routes, lines.Err()
}

func parseRow(line string) (route, error) {
	fields := strings.Fields(line)
	if len(fields) != 3 {
		return route{}, fmt.Errorf("%.60q is not an address, a length and an origin", line)
	}
	prefix, err := netip.ParsePrefix(fields[0] + "/" + fields[1])
	if err != nil || prefix != prefix.Masked() {
		return route{}, fmt.Errorf("%.60q is not a prefix", fields[0]+"/"+fields[1])
	}
	first := fields[2]
	if end := strings.IndexAny(first, "_,"); end >= 0 {
		first = first[:end]
	}
	origin, err := strconv.ParseUint(first, 10, 32)
	if err != nil {
		return route{}, fmt.Errorf("%.60q is not an AS number", first)
	}
	return route{prefix, uint32(origin)}, nil
}
