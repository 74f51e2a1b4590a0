package preflight

import (
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/postgres"
)

// soundRewind holds, by major version, the first minor release whose pg_rewind
// keeps all the WAL that the rewound server needs.
var soundRewind = map[int]int{14: 15, 15: 10, 16: 6, 17: 2}

func (c *check) postgres() {
	pg, server := c.node.Postgres, postgres.New(c.node, 0)
	empty, _ := server.Empty()
	c.HasData = !empty
	dir, version, err := server.CheckBinaries()
	found := err == nil
	if found && version.Minor < soundRewind[version.Major] {
		err = warnf("the pg_rewind of version %s can remove WAL that is still needed: upgrade to %d.%d or later", version, version.Major, soundRewind[version.Major])
	}
	c.add("PostgreSQL", fmt.Sprintf("version %s in %s", version, dir), err)
	if found {
		contents, err := c.describeData(server)
		c.add("data_dir", pg.DataDir+" "+contents, errors.Join(usableDir(pg.DataDir), err))
	}
	c.room("data_dir", pg.DataDir, dataNeeds)
	for _, dir := range [][2]string{{"config_dir", pg.ConfigDir}, {"wal_dir", pg.WALDir}} {
		if dir[1] != "" {
			c.add(dir[0], dir[1], usableDir(dir[1]))
		}
	}
	c.add("socket_dir", pg.SocketDir, usableDir(pg.SocketDir))
	for host := range strings.SplitSeq(pg.Listen, ",") {
		address := net.JoinHostPort(strings.Trim(host, " *"), strconv.Itoa(pg.Port))
		c.add("PostgreSQL's port", address, usablePort(address, server.Running(), "tcp"))
	}
	if path := pg.SuperuserPasswordFile; path != "" {
		_, err := config.ReadPassword(path)
		c.add("superuser_password_file", path, err)
	}
}

func (c *check) describeData(server *postgres.Server) (string, error) {
	data, err := server.Inspect(c.ctx)
	if data.Empty {
		return "is empty", err
	}
	if err == nil {
		err = server.CheckLayout(c.ctx)
	} else if data.Major == 0 {
		err = fmt.Errorf("%w: set data_dir to an empty folder, such as a new one inside it", err)
	}
	return "holds the database " + data.SystemID, err
}
