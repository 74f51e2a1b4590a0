package agent

import (
	"context"
	"errors"
	"log/slog"
	"testing"
	"testing/synctest"

	"github.com/pgha/pgha/ha"
)

func TestAReplacedJobEndsFirstAndLeavesNoOutcome(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		j := newJobs(t.Context(), newSignal(), slog.New(slog.DiscardHandler))
		firstEnds, secondEnds, began := make(chan struct{}), make(chan struct{}), make(chan struct{}, 2)
		j.replace(ha.JobPrePromote, "first", func(ctx context.Context) error {
			<-ctx.Done()
			<-firstEnds
			return nil
		})
		for range 2 {
			j.replace(ha.JobPrePromote, "second", func(context.Context) error {
				began <- struct{}{}
				<-secondEnds
				return errors.New("no")
			})
		}
		check := func(runs int, running bool, failure string) {
			t.Helper()
			synctest.Wait()
			if job := j.snapshot()[ha.JobPrePromote]; len(began) != runs || job.Key != "second" || job.Running != running || job.Err != failure {
				t.Errorf("the second began %d times, and the job is %+v", len(began), job)
			}
		}
		check(0, true, "")
		close(firstEnds)
		check(1, true, "")
		close(secondEnds)
		check(1, false, "no")
	})
}
