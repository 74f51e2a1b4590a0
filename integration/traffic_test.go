package integration

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/pgha/pgha/integration/internal/lab"
	"github.com/pgha/pgha/transport"
)

// stored is the part of a member's Raft state that status does not show.
type stored struct {
	Cluster struct{ ID string }
	Lock    struct{ Epoch int }
}

func storedState(n *lab.Node) stored {
	var file struct{ Content struct{ State stored } }
	if err := json.Unmarshal([]byte(n.ReadFile(filepath.Join(n.StateDir, "raft", "state.json"))), &file); err != nil {
		panic(err) // the file is replaced in one step
	}
	return file.Content.State
}

func TestRotationAndBadTrafficDisturbNobody(t *testing.T) {
	t.Parallel()
	c := lab.Start(t, lab.Options{})
	n1, n2, n3 := trio(c)
	load := c.StartLoad(n1)
	epoch := storedState(n1).Lock.Epoch

	rotateSecret(t, c)
	load.WaitWrites(n1)
	recordings := []*lab.Recording{n2.Record(n1), n3.Record(n1)}
	sendBadTraffic(t, c)
	load.WaitWrites(n1)
	expect(t, "primary", c.WaitHealthy(), n1)
	for _, n := range c.Nodes {
		expect(t, "epoch on "+n.Name, storedState(n).Lock.Epoch, epoch)
	}
	load.CheckNoDrops(c.Nodes...)

	// Restarted agents have forgotten what they heard. Slowed down, the
	// recordings still have more than one beat per ttl, and last for minutes.
	n1.PowerOff()
	for _, n := range []*lab.Node{n2, n3} {
		n.Signal(syscall.SIGKILL, n.AgentPID())
		n.WaitAgentExit()
		n.StartAgent()
	}
	replays := []<-chan struct{}{recordings[0].Replay(7), recordings[1].Replay(7)}
	load.WaitWrites(n2, n3)
	for _, ended := range replays {
		select {
		case <-ended:
			t.Error("the failover waited for the end of the recording")
		default:
		}
	}
	load.Finish(n2, n3)
}

func rotateSecret(t *testing.T, c *lab.Cluster) {
	n1, n2, n3 := trio(c)
	old, next := n1.ReadFile(n1.SecretFile), n1.Pgha("secret").Succeeds().Stdout
	reload := func(n *lab.Node, secrets string) lab.Result {
		n.WriteFile(n.SecretFile, secrets)
		return n.Pgha("reload")
	}
	keys, err := transport.DeriveKeys(strings.Fields(old + next))
	must(t, err)
	thief, err := transport.Listen("127.0.0.1:0", keys)
	must(t, err)
	defer thief.Close()
	thief.Become(transport.Identity{Cluster: storedState(n1).Cluster.ID, Node: "thief"}, nil)
	id := n1.Status().Member(n1).ID
	stream, err := thief.Dial(t.Context(), n1.ClusterAddr(), id, transport.Raft)
	must(t, err)
	defer stream.Close()
	cut := make(chan struct{})
	go func() {
		_, _ = io.Copy(io.Discard, stream)
		close(cut)
	}()

	reload(n1, old+"short\n").Fails("n1 keeps its configuration", "line 2")
	reload(n1, next).Fails("cut it off from n2, n3", "three rounds")
	reload(n1, old+next).Succeeds("the first of 2 secrets")
	reload(n2, old+next).Succeeds("the first of 2 secrets")
	reload(n1, next+old).Fails("cut it off from n3.")
	n3.WriteFile(n3.SecretFile, old+next)
	n3.Signal(syscall.SIGHUP, n3.AgentPID())
	n3.WaitLogged("n3 reloaded, and now uses the first of 2 secrets", 1)

	reload(n1, next+old).Succeeds("the first of 2 secrets")
	reload(n1, next).Fails("cut it off from n2, n3")
	for _, secrets := range []string{next + old, next} {
		select {
		case <-cut:
			t.Error("a connection was cut while its secret was still accepted")
		default:
		}
		for _, n := range c.Nodes {
			n.WriteFile(n.SecretFile, secrets)
		}
		n2.Pgha("reload", "n1", "n2", "n3").Succeeds("n2 reloaded, and now", "n3 reloaded, and now")
	}

	c.Eventually("the old secret's connection is cut", func() error {
		select {
		case <-cut:
			return nil
		default:
			return errors.New("it is open")
		}
	})
	for _, n := range c.Nodes {
		if _, err := thief.Dial(t.Context(), n.ClusterAddr(), "", transport.Admission); !errors.Is(err, transport.ErrWrongSecret) {
			t.Errorf("the old secret on %s: %v", n, err)
		}
	}
}

// sendBadTraffic pesters every port and socket of every member, for longer than a lease lasts.
func sendBadTraffic(t *testing.T, c *lab.Cluster) {
	// Each socket of each member holds at most 128 idle connections, or 16 on the guard.
	const idle, spare = 400, 64
	before, logged := map[*lab.Node]lab.Usage{}, map[*lab.Node]int{}
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	var senders sync.WaitGroup
	defer senders.Wait()
	defer cancel()
	bounded := func(n *lab.Node) error {
		now := n.Usage()
		for name, limit := range (lab.Usage{"goroutines": 2*128 + 2*spare, "descriptors": 2*128 + spare, "guard descriptors": 16 + spare, "heap kB": 32 << 10}) {
			if now[name] > before[n][name]+limit {
				return fmt.Errorf("%s of %s went from %d to %d", name, n, before[n][name], now[name])
			}
		}
		return nil
	}
	label := storedState(c.Nodes[0]).Cluster.ID
	for _, n := range c.Nodes {
		before[n], logged[n] = n.Usage(), strings.Count(n.AgentLog(), "\n")
		for _, to := range [][2]string{
			{"tcp", n.ClusterAddr()}, {"unix", filepath.Join(n.StateDir, "agent.sock")}, {"unix", filepath.Join(n.StateDir, "guard.sock")},
		} {
			for range idle {
				conn, err := net.Dial(to[0], to[1])
				must(t, err)
				context.AfterFunc(ctx, func() { _ = conn.Close() })
			}
			must(t, bounded(n))
			senders.Go(func() { pesterStream(ctx, to[0], to[1]) })
		}
		conn, err := net.Dial("udp", n.ClusterAddr())
		must(t, err)
		senders.Go(func() { pesterGossip(ctx, conn, label) })
	}

	set(c.Nodes[1], "postgresql.parameters.work_mem=7MB")
	c.Throughout(2*lab.DefaultTTL, "the agents' resources are bounded", func() error {
		time.Sleep(time.Second)
		return errors.Join(bounded(c.Nodes[0]), bounded(c.Nodes[1]), bounded(c.Nodes[2]))
	})
	for _, n := range c.Nodes {
		if lines := strings.Count(n.AgentLog(), "\n") - logged[n]; lines > 50 {
			t.Errorf("%s logged %d lines", n, lines)
		}
	}
}

// pesterStream keeps sending junk, requests that never end, and half a TLS record.
func pesterStream(ctx context.Context, network, address string) {
	texts := [][]byte{
		[]byte("GET / HTTP/1.1\r\n\r\n"), []byte("{}\n"), []byte(rand.Text()), []byte("\x16\x03\x01\x40\x00\x01\x00\xff\xff"), nil, []byte(`{"version":1,`),
	}
	oversized := []byte(`{"version":1,"method":"` + strings.Repeat("x", 2<<20))
	for i := 0; ctx.Err() == nil; i++ {
		time.Sleep(20 * time.Millisecond)
		conn, err := net.DialTimeout(network, address, time.Second)
		if err != nil {
			continue
		}
		text := texts[i%len(texts)]
		if i%200 == 0 {
			text = oversized
		}
		_ = conn.SetDeadline(time.Now().Add(time.Second))
		_, _ = conn.Write(text)
		time.AfterFunc(5*time.Second, func() { _ = conn.Close() })
	}
}

// pesterGossip sends about 1,000 packets a second. The cluster's id is no secret,
// so half of them carry it, and get as far as decryption.
func pesterGossip(ctx context.Context, conn net.Conn, label string) {
	defer conn.Close()
	junk := make([]byte, 60000)
	_, _ = rand.Read(junk)
	labelled := append(fmt.Appendf(nil, "\xf4%c%s\x01", len(label), label), junk...)
	for i := 0; ctx.Err() == nil; i++ {
		time.Sleep(20 * time.Millisecond)
		for j := range 10 {
			size := (i*10 + j) % 1400
			_, _ = conn.Write(junk[:size])
			_, _ = conn.Write(labelled[:size])
		}
		if i%50 == 0 {
			_, _ = conn.Write(labelled)
		}
	}
}
