package config

import (
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"github.com/BurntSushi/toml"
)

const (
	maxHBALines  = 1024
	maxHBALength = 4 << 10
)

var (
	hbaTypes   = []string{"local", "host", "hostssl", "hostnossl", "hostgssenc", "hostnogssenc"}
	hbaMethods = []string{
		"scram-sha-256", "md5", "password", "trust", "reject", "peer", "ident",
		"cert", "gss", "sspi", "ldap", "radius", "pam", "bsd", "oauth",
	}
	// A field runs on through quotes, and through the spaces after a comma.
	hbaField = regexp.MustCompile(`#.*|(?:"[^"]*"|,\s*|[^\s#])+`)
)

func asHBA(v any) ([]string, error) {
	if a, ok := v.(argument); ok {
		list, err := hbaArgument(strings.TrimSpace(string(a)))
		if err != nil {
			return nil, err
		}
		v = list
	}
	list, ok := v.([]any)
	if !ok {
		return nil, wrongType(`a list such as ["host all all 192.0.2.0/24 scram-sha-256"]`, v)
	}
	if len(list) > maxHBALines {
		return nil, fmt.Errorf("has more than %d entries; combine some", maxHBALines)
	}
	var lines []string
	for i, item := range list {
		line, err := asText(item)
		if err == nil {
			err = checkHBALine(line)
		}
		if err != nil {
			return nil, fmt.Errorf("entry %d %w", i+1, err)
		}
		lines = append(lines, line)
	}
	return lines, nil
}

// hbaArgument reads a JSON or TOML array, or takes s for a single line.
func hbaArgument(s string) ([]any, error) {
	if !strings.HasPrefix(s, "[") {
		return []any{s}, nil
	}
	var doc struct{ List []any }
	if json.Unmarshal([]byte(s), &doc.List) == nil || toml.Unmarshal([]byte("List = "+s), &doc) == nil {
		return doc.List, nil
	}
	return nil, errors.New(`is not a valid list; quote it for the shell, as in '["host all all 192.0.2.0/24 scram-sha-256"]'`)
}

// checkHBALine catches the slips that would keep every server from starting.
// PostgreSQL has the last word on the rest.
func checkHBALine(line string) error {
	fields := hbaFields(line)
	rule := strings.Join(fields, " ")
	switch {
	case len(line) > maxHBALength:
		return fmt.Errorf("is too long; keep it within %s", FormatSize(maxHBALength))
	case strings.HasSuffix(line, `\`):
		return errors.New("ends in a backslash, which would join it to the next rule; write each rule as one entry")
	case strings.Count(rule, `"`)%2 != 0:
		return errors.New("has an unclosed quote")
	case len(fields) == 0 || !slices.Contains(hbaTypes, fields[0]):
		return fmt.Errorf("must start with a connection type: %s", strings.Join(hbaTypes, ", "))
	}
	if err := findTypography(rule); err != nil {
		return err
	}
	at, err := hbaMethodIndex(fields)
	if err != nil {
		return err
	}
	switch method := fields[at]; {
	case !slices.Contains(hbaMethods, method):
		return fmt.Errorf("has an unknown method in field %d; the nearest valid one is %s", at+1, nearest(method, hbaMethods))
	case method == "peer" && fields[0] != "local":
		return errors.New("uses peer, which works on local connections only; choose another method")
	case method == "cert" && fields[0] != "hostssl":
		return errors.New("uses cert, which needs the connection type hostssl")
	case slices.ContainsFunc(fields[at+1:], func(f string) bool { return !strings.Contains(f, "=") }):
		return errors.New("has an option after the method that is not name=value")
	}
	return nil
}

// hbaMethodIndex checks the address, whose form decides where the method is.
func hbaMethodIndex(fields []string) (int, error) {
	if fields[0] == "local" {
		if len(fields) < 4 {
			return 0, errors.New("has too few fields; write: local DATABASE USER METHOD")
		}
		return 3, nil
	}
	if len(fields) < 5 {
		return 0, fmt.Errorf("has too few fields; write: %s DATABASE USER ADDRESS METHOD", fields[0])
	}
	address := strings.Trim(fields[3], `"`)
	if net.ParseIP(address) != nil {
		if len(fields) < 6 || net.ParseIP(fields[4]) == nil {
			return 0, errors.New("has an address with no prefix length; add one, such as /32 for a single IPv4 host")
		}
		return 5, nil
	}
	if _, _, err := net.ParseCIDR(address); err != nil && strings.Contains(address, "/") {
		return 0, errors.New("has an invalid network; write it like 192.0.2.0/24")
	}
	return 4, nil
}

// Trusts returns the number, from 1, of the first pg_hba entry that lets a TCP
// connection from a member at this address in without asking for anything, or 0.
// The address may be unknown, which leaves the entries that fit any.
func (s Settings) Trusts(member netip.Addr) int {
	return 1 + slices.IndexFunc(s.HBA, func(line string) bool {
		fields := hbaFields(line)
		if len(fields) == 0 || fields[0] == "local" {
			return false
		}
		at, err := hbaMethodIndex(fields)
		// An ident server would name the user that the member's agent runs as.
		if err != nil || fields[at] != "trust" && fields[at] != "ident" {
			return false
		}
		address := strings.Trim(fields[3], `"`)
		if at == 5 {
			mask := net.ParseIP(fields[4])
			if !strings.Contains(fields[4], ":") {
				mask = mask.To4()
			}
			ones, _ := net.IPMask(mask).Size()
			address = fmt.Sprintf("%s/%d", address, ones)
		}
		network, err := netip.ParsePrefix(address)
		return err == nil && network.Contains(member) || slices.Contains([]string{"all", "samehost", "samenet"}, fields[3])
	})
}

func hbaFields(line string) []string {
	return slices.DeleteFunc(hbaField.FindAllString(line, -1), func(f string) bool { return f[0] == '#' })
}
