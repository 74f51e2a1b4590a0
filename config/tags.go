package config

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"regexp"
	"strings"
	"time"
)

// Tags travel in every member record, so their number and size are bounded.
const (
	maxCustomTags = 32
	maxTagText    = 256
	maxPriority   = math.MaxInt32
	maxTagNumber  = 1 << 53 // JSON numbers are exact up to here
)

var tagPattern = regexp.MustCompile(`^\w[\w-]{0,62}$`)

// Tags is the [tags] table: how the cluster may use this node.
type Tags struct {
	NoFailover       bool           `json:"nofailover,omitempty"`
	NoSync           bool           `json:"nosync,omitempty"`
	NoLoadBalance    bool           `json:"noloadbalance,omitempty"`
	FailoverPriority int            `json:"failover_priority"` // at 0 or below, NoFailover is set too
	SyncPriority     int            `json:"sync_priority"`     // at 0 or below, NoSync is set too
	Zone             string         `json:"zone,omitempty"`
	ReplicateFrom    string         `json:"replicatefrom,omitempty"` // a member's name
	CloneFrom        bool           `json:"clonefrom,omitempty"`
	ReplayDelay      time.Duration  `json:"replay_delay,omitempty"` // sets NoFailover, NoSync and NoLoadBalance too
	Custom           map[string]any `json:"custom,omitempty"`       // strings, booleans and numbers
}

// Equal compares the stored forms, because a trip through JSON turns integers
// into floats and an empty map into none.
func (t Tags) Equal(other Tags) bool {
	a, errA := json.Marshal(t)
	b, errB := json.Marshal(other)
	return errA == nil && errB == nil && bytes.Equal(a, b)
}

// setCustom adds one of the operator's own tags. A name that looks like a slip
// for a known key is refused: accepting it would drop that key in silence.
func (t *Tags) setCustom(name string, v any, known []key) error {
	for _, k := range known {
		if builtIn, ok := strings.CutPrefix(k.name, tagPrefix); ok && nearMiss(name, builtIn) {
			return fmt.Errorf("is too close to a built-in tag; write %s, or choose a more distinct name", builtIn)
		}
	}
	for _, k := range known {
		if leaf(k.name) == name {
			return fmt.Errorf("belongs %s; move it there, or give your tag another name", place(k.name))
		}
	}
	if !tagPattern.MatchString(name) {
		return errors.New("is not a valid tag name; use up to 63 ASCII letters, digits, '_' or '-'")
	}
	if len(t.Custom) >= maxCustomTags {
		return fmt.Errorf("is one too many; a node takes %d tags of your own", maxCustomTags)
	}
	if err := checkTagValue(v); err != nil {
		return err
	}
	if t.Custom == nil {
		t.Custom = map[string]any{}
	}
	t.Custom[name] = v
	return nil
}

func checkTagValue(v any) error {
	switch v := v.(type) {
	case bool:
		return nil
	case string:
		_, err := asTagText(v)
		return err
	case int64, float64:
		if f, _ := number(v); math.Abs(f) < maxTagNumber {
			return nil
		}
		return errors.New("is a number that cannot be stored exactly; put it in quotes")
	}
	return wrongType("text, a number, true or false", v)
}

func asTagText(v any) (string, error) {
	s, err := asText(v)
	if err == nil && len(s) > maxTagText {
		err = fmt.Errorf("is too long; keep it within %d bytes", maxTagText)
	}
	return s, err
}
