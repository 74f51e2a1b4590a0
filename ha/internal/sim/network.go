package sim

import "time"

const maxHosts = 6

// A channel can fail apart from the others, as behind a firewall.
type channel int

const (
	gossip channel = iota
	calls
	replication
	channels
)

type network struct {
	// cutUntil is by sender, receiver and channel.
	cutUntil [maxHosts][maxHosts][channels]time.Duration
	// Until stormUntil, packets are lost, repeated and held up at this rate.
	storm      float64
	stormUntil time.Duration
}

func (w *world) cut(from, to *host, c channel, d time.Duration) {
	if until := &w.net.cutUntil[from.index][to.index][c]; from != to {
		*until = max(*until, w.now+d)
	}
}

// cutFor is how long a connection between two hosts will stand still. It needs both directions.
func (w *world) cutFor(a, b *host, c channel) time.Duration {
	return max(w.net.cutUntil[a.index][b.index][c], w.net.cutUntil[b.index][a.index][c], w.now) - w.now
}

func (w *world) linked(a, b *host, c channel) bool { return a.on && b.on && w.cutFor(a, b, c) == 0 }

func (w *world) stormy() bool { return w.now < w.net.stormUntil && w.chance(w.net.storm) }

func (w *world) latency() time.Duration {
	if w.stormy() {
		return w.between(0, pick(w, w.ttl/10, w.ttl, 3*w.ttl))
	}
	return w.between(ms/10, 2*ms)
}

// packet goes to whichever agent runs on a host when it arrives.
func (w *world) packet(from, to *host, receive func(*agent)) {
	if to == nil || w.now < w.net.cutUntil[from.index][to.index][gossip] || w.stormy() {
		return
	}
	arrive := func() {
		switch a := to.agent; {
		case a == nil:
		case a.stoppedUntil > w.now:
			a.after(0, func() { receive(a) })
		default:
			receive(a)
		}
	}
	w.after(w.latency(), arrive)
	if w.stormy() {
		w.after(w.latency(), arrive)
	}
}
