package config

import (
	"errors"
	"fmt"
	"path/filepath"
	"strings"
)

// maxSocketPath is what Linux allows for the path of a Unix socket.
const maxSocketPath = 107

// pathFrom parses a path, resolving a relative one against dir so that the
// result does not depend on where a command was started.
func pathFrom(dir string) parser[string] {
	return func(v any) (string, error) {
		s, err := asText(v)
		switch {
		case err != nil:
			return "", err
		case s == "":
			return "", errors.New("is empty; give a path, or remove the line to get the default")
		case strings.HasPrefix(s, "~"), strings.HasPrefix(s, "$"):
			return "", errors.New("starts with '~' or '$', which pgha does not expand; write the path in full")
		case filepath.IsAbs(s):
			return filepath.Clean(s), nil
		}
		return filepath.Join(dir, s), nil
	}
}

// checkPaths keeps pgha's own files out of the data directory, which a clone
// or a rewind replaces.
func (n *Node) checkPaths() error {
	if n.Witness {
		return nil
	}
	pg := n.Postgres
	if within(n.StateDir, pg.DataDir) || within(pg.DataDir, n.StateDir) {
		return blame("must not lie one inside the other; give each its own folder", "state_dir", "postgres.data_dir")
	}
	for _, dir := range []string{pg.DataDir, pg.ConfigDir, n.StateDir, n.SecretFile} {
		if pg.WALDir != "" && dir != "" && (within(dir, pg.WALDir) || dir == pg.DataDir && within(pg.WALDir, dir)) {
			return blame("must be a folder of its own, outside postgres.data_dir", "postgres.wal_dir")
		}
	}
	if pg.ConfigDir != "" && within(pg.ConfigDir, pg.DataDir) {
		return blame("is inside postgres.data_dir; leave it out, or choose a folder elsewhere", "postgres.config_dir")
	}
	const replaced = "is inside postgres.data_dir, which a clone or a rewind replaces; keep the file elsewhere"
	if within(n.SecretFile, pg.DataDir) {
		return blame(replaced, "secret_file")
	}
	if within(pg.SuperuserPasswordFile, pg.DataDir) {
		return blame(replaced, "postgres.superuser_password_file")
	}
	if socket := fmt.Sprintf("%s/.s.PGSQL.%d", pg.SocketDir, pg.Port); len(socket) > maxSocketPath {
		return blame(fmt.Sprintf("gives a socket path of %d bytes, and the limit is %d; choose a shorter one",
			len(socket), maxSocketPath), "postgres.socket_dir")
	}
	if strings.Contains(pg.SocketDir, ",") {
		return blame("must be one folder, with no comma in its path", "postgres.socket_dir")
	}
	return nil
}

// within reports whether path is dir or lies under it.
func within(path, dir string) bool {
	rel, err := filepath.Rel(dir, path)
	return err == nil && filepath.IsLocal(rel)
}
