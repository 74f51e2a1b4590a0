package main

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"

	"github.com/urfave/cli/v2"
	"golang.org/x/sys/unix"

	"github.com/pgha/pgha/config"
	"github.com/pgha/pgha/ha/agent"
	"github.com/pgha/pgha/postgres"
	"github.com/pgha/pgha/transport/vip"
)

func checkCommand() *cli.Command {
	return &cli.Command{Name: "check", Usage: "validate the node file, the secret and this host; changes nothing", Action: checkHost}
}

func checkHost(c *cli.Context) error {
	node, err := loadNode(c)
	if err != nil {
		return err
	}
	problems := 0
	finding := func(subject, good string, err error) {
		if err != nil {
			problems++
			fmt.Fprintf(c.App.Writer, "FAIL  %s: %s\n", subject, err)
		} else {
			fmt.Fprintf(c.App.Writer, "ok    %s: %s\n", subject, good)
		}
	}
	finding("node file", fmt.Sprintf("%s, for %s of the cluster %s", node.Path, node.Name, node.Cluster), nil)
	secrets, err := config.ReadSecrets(node.SecretFile)
	finding("secret_file", fmt.Sprintf("%s holds %d", node.SecretFile, len(secrets)), err)
	finding("state_dir", node.StateDir, usableDir(node.StateDir))
	// The ports of a node that is running are in use by rights.
	running := agent.Running(c.Context, node.StateDir)
	finding("cluster port", node.Listen, usablePort(node.Listen, running, "tcp", "udp"))

	for _, port := range [][2]string{{"api.listen", node.API.Listen}, {"proxy.primary", node.Proxy.Primary}, {"proxy.replicas", node.Proxy.Replicas}} {
		if address := port[1]; address != "" {
			if node.OnVIP(address) { // which this host need not have now
				_, number, _ := net.SplitHostPort(address)
				address = ":" + number
			}
			finding(port[0], port[1], usablePort(address, running, "tcp"))
		}
	}

	if api := node.API; api.PasswordFile != "" || api.CertFile != "" {
		_, err := api.ReadAccess()
		finding("api", "its password and certificates can be read", err)
	}

	if pg := node.Postgres; !node.Witness {
		server := postgres.New(node, 0)
		dir, major, err := server.CheckBinaries()
		finding("PostgreSQL", fmt.Sprintf("version %d in %s", major, dir), err)
		if err == nil {
			contents, err := describeData(c, server)
			finding("data_dir", pg.DataDir+" "+contents, errors.Join(usableDir(pg.DataDir), err))
		}
		finding("socket_dir", pg.SocketDir, usableDir(pg.SocketDir))
		for host := range strings.SplitSeq(pg.Listen, ",") {
			address := net.JoinHostPort(strings.Trim(host, " *"), strconv.Itoa(pg.Port))
			finding("PostgreSQL's port", address, usablePort(address, running || server.Running(), "tcp"))
		}
		if path := pg.SuperuserPasswordFile; path != "" {
			_, err := config.ReadPassword(path)
			finding("superuser_password_file", path, err)
		}
		for _, name := range config.HookNames {
			if hook, set := node.Hooks[name]; set {
				finding("hooks."+string(name), hook.Command[0], agent.CheckHook(hook))
			}
		}
	}
	if v := node.VIP; v.Address != "" {
		finding("virtual IP", v.Address+" on "+v.Interface, usableVIP(v))
		finding("capabilities", "CAP_NET_ADMIN and CAP_NET_RAW", checkCapabilities())
	}
	if os.Geteuid() == 0 {
		fmt.Fprintln(c.App.Writer, "note  root may do anything: to check permissions, run this as the agent's user")
	}
	if problems > 0 {
		return usagef("%d of the checks failed", problems)
	}
	return nil
}

func usableVIP(v config.VIP) error {
	address, err := vip.New(v.Address, v.Interface)
	if err != nil {
		return err
	}
	sight, err := address.Look()
	return cmp.Or(err, sight.Foreign, address.Usable())
}

// checkCapabilities can only judge this process, which systemd has not started.
func checkCapabilities() error {
	if err := vip.Permitted(); err != nil {
		return fmt.Errorf("%w. If the unit grants them, check with `systemd-run --pipe --uid=%d -p 'AmbientCapabilities=CAP_NET_ADMIN CAP_NET_RAW' pgha config check`", err, os.Geteuid())
	}
	return nil
}

func describeData(c *cli.Context, server *postgres.Server) (string, error) {
	data, err := server.Inspect(c.Context)
	if data.Empty {
		return "is empty", err
	}
	if err == nil {
		err = server.CheckLayout(c.Context)
	}
	return "holds the database " + data.SystemID, err
}

// usableDir checks that this user can write to dir, or make it.
func usableDir(dir string) error {
	existing := dir
	info, err := os.Stat(existing)
	for errors.Is(err, fs.ErrNotExist) {
		existing = filepath.Dir(existing)
		info, err = os.Stat(existing)
	}
	if err == nil && !info.IsDir() {
		return fmt.Errorf("%s is not a directory", existing)
	}
	if err != nil || unix.Access(existing, unix.W_OK|unix.X_OK) != nil {
		return fmt.Errorf("this user cannot write to %s: run `sudo install -d -m 700 -o %d %s`", existing, os.Geteuid(), dir)
	}
	return nil
}

func usablePort(address string, ours bool, networks ...string) error {
	for _, network := range networks {
		var socket interface{ Close() error }
		var err error
		if network == "udp" {
			socket, err = net.ListenPacket(network, address)
		} else {
			socket, err = net.Listen(network, address)
		}
		switch {
		case err == nil:
			_ = socket.Close()
		case errors.Is(err, syscall.EADDRINUSE) && ours:
		case errors.Is(err, syscall.EADDRINUSE):
			return fmt.Errorf("%s is in use by another program: stop that, or set another port", address)
		case errors.Is(err, syscall.EADDRNOTAVAIL):
			return fmt.Errorf("%s is not an address of this host: correct advertise, or set listen", address)
		default:
			return err
		}
	}
	return nil
}
