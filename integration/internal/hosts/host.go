package hosts

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
)

// A Host is one Debian system.
type Host struct {
	Name, Addr string
	// Root is its file system.
	Root string

	s *Site
	// nspawn is nil while the power is off.
	nspawn *exec.Cmd
}

// Add installs and boots the host nNUMBER, at 192.0.2.(10+NUMBER).
func (s *Site) Add(number int) *Host {
	s.t.Helper()
	name := fmt.Sprint("n", number)
	h := &Host{Name: name, Addr: fmt.Sprint("192.0.2.", 10+number), Root: filepath.Join(s.dir, name), s: s}
	s.t.Cleanup(func() {
		if s.t.Failed() && h.nspawn != nil {
			s.t.Logf("the journal of %s:\n%s", name, h.Run("journalctl --no-pager --lines 40 --unit pgha").Output)
		}
		h.PowerOff()
	})
	h.Reinstall()
	return h
}

// Reinstall gives the host a new disk, and boots it.
func (h *Host) Reinstall() {
	s := h.s
	s.t.Helper()
	h.PowerOff()
	s.must(os.RemoveAll(h.Root))
	s.must(os.Mkdir(h.Root, 0o755))
	s.must(exec.Command("tar", "--extract", "--numeric-owner", "--file", s.image, "--directory", h.Root).Run())
	s.write(h.Root+"/etc/hostname", h.Name+"\n")
	s.write(h.Root+"/etc/hosts", "127.0.0.1 localhost\n127.0.1.1 "+h.Name+"\n")
	s.write(h.Root+"/etc/resolv.conf", "nameserver 127.0.0.1\n")
	// With no route out of the subnet.
	s.write(h.Root+"/etc/systemd/network/10-site.network", "[Match]\nName=host0\n[Network]\nLinkLocalAddressing=no\nAddress="+h.Addr+"/24\n")
	s.Run(fmt.Sprintf(`cp -r ~/.ssh %[1]s/root/; cp ~/.ssh/id_ed25519.pub %[1]s/root/.ssh/authorized_keys
		chroot %[1]s systemctl enable systemd-networkd`, h.Root)).Succeeds()
	h.Boot()
}

// Boot turns the host on, and waits until it takes a login.
func (h *Host) Boot() {
	s := h.s
	s.t.Helper()
	s.must(os.Mkdir(h.cgroup(), 0o755))
	cgroup, err := os.Open(h.cgroup())
	s.must(err)
	defer cgroup.Close()
	console, err := os.Create(h.Root + ".console")
	s.must(err)
	defer console.Close()
	cmd := exec.Command("systemd-nspawn", "--boot", "--directory", h.Root, "--machine", h.Name, "--network-bridge", bridge,
		"--register=no", "--keep-unit", "--link-journal=no", "--resolv-conf=off", "--console=read-only")
	cmd.Stdout, cmd.Stderr = console, console
	cmd.SysProcAttr = &syscall.SysProcAttr{UseCgroupFD: true, CgroupFD: int(cgroup.Fd())}
	s.must(cmd.Start())
	h.nspawn = cmd
	s.Eventually(func() Result {
		r := h.Run("true")
		if output, _ := os.ReadFile(console.Name()); r.Code != 0 {
			r.Output += string(output)
		}
		return r
	})
}

// PowerOff ends the host without a word to its peers. Its disk keeps even what was not synced.
func (h *Host) PowerOff() {
	s := h.s
	if h.nspawn == nil {
		return
	}
	s.Run(fmt.Sprintf(`for socket in ~/control/*; do ssh -S "$socket" -O exit any || true; done; ip link del vb-%s`, h.Name))
	s.must(os.WriteFile(h.cgroup()+"/cgroup.kill", []byte("1"), 0))
	_ = h.nspawn.Wait() // It was killed.
	h.nspawn = nil
	s.removeCgroup(h.cgroup())
}

// Shutdown ends the host in an orderly way.
func (h *Host) Shutdown() {
	h.s.t.Helper()
	h.Run("systemctl poweroff") // The connection may go first.
	h.s.Eventually(func() Result { return h.s.Run("! ip link show vb-" + h.Name) })
	h.PowerOff()
}

// Run runs a script as root, up to the first command that fails.
func (h *Host) Run(script string) Result {
	h.s.t.Helper()
	return h.s.Run("ssh -n root@" + h.Addr + " " + quote("bash -e -o pipefail -c "+quote(script)))
}

// Eventually waits until a script succeeds on the host.
func (h *Host) Eventually(script string) Result {
	h.s.t.Helper()
	return h.s.Eventually(func() Result { return h.Run(script) })
}

func quote(text string) string { return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'" }
