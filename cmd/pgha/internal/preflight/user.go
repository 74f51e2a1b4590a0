package preflight

import (
	"errors"
	"fmt"
	"os"
	"os/user"
	"strconv"
	"syscall"

	"github.com/pgha/pgha/config"
)

// BecomeAgent turns a process of root into one of the agent's user, so that permissions
// count. That user is the unit's, or else owns the node's files. With none, it stays root.
func (s Services) BecomeAgent(node config.Node) error {
	if os.Geteuid() != 0 {
		return nil
	}
	account, found := s.agentUser(node)
	if !found {
		return nil
	}
	var groups []int
	ids, _ := account.GroupIds() // its own group is enough to go on with
	for _, id := range ids {
		groups = append(groups, number(id))
	}
	if err := errors.Join(syscall.Setgroups(groups), syscall.Setgid(number(account.Gid)), syscall.Setuid(number(account.Uid))); err != nil {
		return fmt.Errorf("become %s: %w", account.Username, err)
	}
	return nil
}

func (s Services) agentUser(node config.Node) (*user.User, bool) {
	if account, err := user.Lookup(s.own["User"]); err == nil {
		return account, true
	}
	for _, path := range []string{node.StateDir, node.Postgres.DataDir, node.SecretFile} {
		var stat syscall.Stat_t
		if syscall.Stat(path, &stat) == nil && stat.Uid != 0 {
			account, err := user.LookupId(fmt.Sprint(stat.Uid))
			return account, err == nil
		}
	}
	return nil, false
}

// number converts an id, which on Linux is always decimal.
func number(id string) int {
	n, _ := strconv.Atoi(id)
	return n
}
