package integration

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/pgha/pgha/integration/internal/lab"
)

func TestAbsentWatchdogBarsOnlyWhereItIsRequired(t *testing.T) {
	t.Parallel()
	modes := map[string]string{"n1": "automatic", "n2": "required", "n3": "off"}
	c := lab.New(t, lab.Options{
		Tags: map[string]lab.Table{"n2": {"failover_priority": 9}},
		Tables: func(n *lab.Node) map[string]lab.Table {
			return map[string]lab.Table{"watchdog": {"mode": modes[n.Name], "device": n.SocketDir + "/watchdog"}}
		},
	})
	n1, n2, n3 := trio(c)
	n1.Pgha("config", "check").Succeeds("WARN  watchdog", "modprobe softdog")
	n2.Pgha("config", "check").Exits(2, "FAIL  watchdog")
	c.Form(c.Nodes...)
	n1.WaitStatus("both say why, and n2 is no candidate", func(s lab.Status) bool {
		return s.Warns("n1: its watchdog does not work", "modprobe softdog") && s.Warns("n2 requires a watchdog") &&
			!s.Warns("n3") && s.Failover.Candidate == n3.Name
	})
	n1.Pgha("switchover", "--candidate", n2.Name, "--yes").Fails("requires a watchdog")

	n1.PowerOff()

	expect(t, "the new primary", c.WaitPrimary(n2, n3), n3)
}

// TestWatchdogOnAKernel boots testdata/watchdog.sh in an emulated machine with no network.
func TestWatchdogOnAKernel(t *testing.T) {
	image := os.Getenv("PGHA_VM_IMAGE")
	if image == "" {
		t.Skip("takes minutes: run `make test-watchdog`")
	}
	ctx, cancel := context.WithTimeout(t.Context(), 15*time.Minute)
	defer cancel()
	run := func(args ...string) string {
		output, err := exec.CommandContext(ctx, args[0], args[1:]...).CombinedOutput()
		if err != nil {
			t.Fatalf("%s: %v\n%s", args[0], err, output)
		}
		return string(output)
	}
	root, disk := lab.TempDir(t), filepath.Join(lab.TempDir(t), "disk")
	run("tar", "--extract", "--numeric-owner", "--file", image, "--directory", root)
	run("cp", os.Getenv("PGHA_TEST_BINARY"), "testdata/watchdog.sh", root+"/usr/bin/")
	run("mkfs.ext4", "-d", root, disk, "2G")

	console := run(lab.Tool(t, "qemu-system-x86_64"), "-accel", "tcg", "-smp", "2", "-m", "1G", "-nic", "none", "-nographic", "-no-reboot",
		"-drive", "format=raw,if=virtio,cache=unsafe,file="+disk,
		"-kernel", glob(t, root+"/boot/vmlinuz-*")[0], "-initrd", glob(t, root+"/boot/initrd.img-*")[0],
		"-append", "root=/dev/vda rw console=ttyS0 loglevel=5 panic=-1 init=/usr/bin/watchdog.sh")

	passed := regexp.MustCompile(`PASSED: [^\r\n]*`).FindAllString(console, -1)
	t.Log(strings.Join(passed, "\n"))
	reset := regexp.MustCompile(`(?s)\[ *([\d.]+)\] STUCK.*\[ *([\d.]+)\] softdog: Initiating system reboot`).FindStringSubmatch(console)
	if len(passed) != 7 || reset == nil {
		t.Fatalf("want seven steps and then a reset, got:\n%s", console)
	}
	stuck, _ := strconv.ParseFloat(reset[1], 64)
	at, _ := strconv.ParseFloat(reset[2], 64)
	t.Logf("with ttl 6 s, the reset came %.2f s after agent, guard and server stood still", at-stuck)
	// This is the guarantee, and no speed: a beat every 0.6 s was promised 6 s.
	expect(t, "the reset came before the promises ran out", at-stuck < 5.4, true)
}
