// Package hosts boots whole Debian systems with systemd-nspawn, and reaches them
// over SSH as an operator does. It belongs inside the lab's sandbox, which ends
// their processes, mounts and links however a test ends.
package hosts

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/pgha/pgha/integration/internal/lab"
)

const (
	bridge   = "site"
	patience = 2 * time.Minute
)

// A Site is the network of the manual, 192.0.2.0/24, and the operator's machine on it.
type Site struct {
	// Home is the operator's home directory.
	Home string

	t            *testing.T
	image, dir   string
	cgroup, work string
}

// A Result is what a script left.
type Result struct {
	Code   int
	Output string

	t      *testing.T
	script string
}

// New returns a site with no hosts yet. The operator's scripts run in the folder work.
func New(t *testing.T, image, work string) *Site {
	t.Helper()
	s := &Site{t: t, image: image, dir: lab.TempDir(t), work: work}
	s.Home = filepath.Join(s.dir, "home")
	s.must(os.MkdirAll(s.Home+"/bin", 0o700))
	s.must(os.MkdirAll(s.Home+"/.ssh", 0o700))
	s.write(s.Home+"/.ssh/config", "IdentityFile ~/.ssh/id_ed25519\nStrictHostKeyChecking no\nUserKnownHostsFile /dev/null\nLogLevel error\nConnectTimeout 5\n")
	// ssh finds its files through the password file, and not through HOME.
	s.write(s.Home+"/bin/ssh", "#!/bin/sh\nexec /usr/bin/ssh -F \"$HOME/.ssh/config\" -i \"$HOME/.ssh/id_ed25519\" \"$@\"\n")
	s.Run(`chmod +x ~/bin/ssh; ssh-keygen -q -t ed25519 -N '' -f ~/.ssh/id_ed25519
		ip link add ` + bridge + ` address 02:00:00:00:00:01 up type bridge; ip addr add 192.0.2.1/24 dev ` + bridge).Succeeds()
	t.Cleanup(func() { s.Run("ip link del " + bridge) })
	s.makeCgroup()
	return s
}

func (s *Site) must(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

func (s *Site) write(path, content string) {
	s.t.Helper()
	s.must(os.MkdirAll(filepath.Dir(path), 0o755))
	s.must(os.WriteFile(path, []byte(content), 0o644))
}

// Run runs a script on the operator's machine, up to the first command that fails.
func (s *Site) Run(script string) Result {
	s.t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), 5*patience)
	defer cancel()
	cmd := exec.CommandContext(ctx, "bash", "-e", "-o", "pipefail", "-c", script)
	cmd.Dir, cmd.WaitDelay = s.work, time.Second
	cmd.Env = []string{
		"HOME=" + s.Home, "PATH=" + s.Home + "/bin:/usr/sbin:/usr/bin", "LC_ALL=C.UTF-8",
		"ANSIBLE_PIPELINING=true", "ANSIBLE_SSH_TRANSFER_METHOD=piped", "ANSIBLE_SSH_CONTROL_PATH_DIR=" + s.Home + "/control",
	}
	output, err := cmd.CombinedOutput()
	if cmd.ProcessState == nil {
		s.t.Fatal(err)
	}
	return Result{Code: cmd.ProcessState.ExitCode(), Output: string(output), t: s.t, script: script}
}

// Eventually waits until a script succeeds.
func (s *Site) Eventually(run func() Result) Result {
	s.t.Helper()
	for giveUp := time.Now().Add(patience); ; time.Sleep(300 * time.Millisecond) {
		if r := run(); r.Code == 0 || time.Now().After(giveUp) {
			return r.Succeeds()
		}
	}
}

// Succeeds requires exit status 0, and the phrases in the output.
func (r Result) Succeeds(phrases ...string) Result {
	r.t.Helper()
	return r.check(r.Code == 0, phrases)
}

// Fails requires any other exit status, and the phrases in the output.
func (r Result) Fails(phrases ...string) Result {
	r.t.Helper()
	return r.check(r.Code > 0, phrases)
}

// Text is the output without the space around it.
func (r Result) Text() string { return strings.TrimSpace(r.Output) }

func (r Result) check(ok bool, phrases []string) Result {
	r.t.Helper()
	problem := fmt.Sprint("unexpected exit status ", r.Code)
	for _, phrase := range phrases {
		if ok && !strings.Contains(r.Output, phrase) {
			ok, problem = false, fmt.Sprintf("no %q", phrase)
		}
	}
	if !ok {
		r.t.Fatalf("%s from: %s\n%s", problem, r.script, r.Output[max(0, len(r.Output)-8000):])
	}
	return r
}
