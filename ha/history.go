package ha

import (
	"time"

	"github.com/pgha/pgha/postgres/wal"
	"github.com/pgha/pgha/raftfsm"
)

// Timeline is one timeline of the cluster's history. Of one from before pgha,
// the time and the member are null.
type Timeline struct {
	Timeline uint32 `json:"timeline"`
	// LSN is where it began.
	LSN    wal.LSN    `json:"lsn"`
	Time   *time.Time `json:"time"`
	Member *string    `json:"member"`
}

// History lists the timelines that led to the primary's, oldest first.
func History(s *raftfsm.State) []Timeline {
	var list []Timeline
	for _, begin := range s.Primary.History {
		entry := Timeline{Timeline: begin.Timeline, LSN: begin.LSN}
		for _, t := range s.Timelines {
			if t.ID == begin.Timeline {
				entry.Time, entry.Member = &t.At, &t.Member
			}
		}
		list = append(list, entry)
	}
	return list
}
