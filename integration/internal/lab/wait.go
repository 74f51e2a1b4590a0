package lab

import "time"

// patience bounds every wait. It is far above any expected time, because the
// tests share few cores and run under the race detector.
const patience = 90 * time.Second

// retry calls f, ever less often, until it succeeds or patience runs out.
func retry(f func() error) error {
	deadline := time.Now().Add(patience)
	for pause := 10 * time.Millisecond; ; pause = min(2*pause, 300*time.Millisecond) {
		err := f()
		if err == nil || time.Now().After(deadline) {
			return err
		}
		time.Sleep(pause)
	}
}

// Eventually waits until check returns nil.
func (c *Cluster) Eventually(what string, check func() error) {
	c.t.Helper()
	if err := retry(check); err != nil {
		c.t.Fatalf("waited %s until %s: %v", patience, what, err)
	}
}

// Throughout fails the test if check returns an error at any poll during d.
func (c *Cluster) Throughout(d time.Duration, what string, check func() error) {
	c.t.Helper()
	for end := time.Now().Add(d); time.Now().Before(end); time.Sleep(300 * time.Millisecond) {
		if err := check(); err != nil {
			c.t.Fatalf("expected for %s that %s: %v", d, what, err)
		}
	}
}
