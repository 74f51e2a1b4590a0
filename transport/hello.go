package transport

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
)

const (
	helloVersion = 1
	maxHello     = 1024
)

// Protocol says what a connection is for.
type Protocol string

// The protocols of the cluster port.
const (
	Raft   Protocol = "raft"
	Gossip Protocol = "gossip"
	Calls  Protocol = "calls"
	// Admission is the only protocol between a member and a node that is not one.
	Admission Protocol = "admission"
)

// Identity names a node. Cluster is empty until it is a member.
type Identity struct {
	Cluster string `json:"cluster"`
	Node    string `json:"node"`
}

// Refusal is a peer's reason for turning a connection down.
type Refusal string

// The refusals.
const (
	ErrRemoved      Refusal = "this node was removed from the cluster"
	ErrNoCluster    Refusal = "the node there is not in a cluster yet"
	ErrOtherCluster Refusal = "the node there belongs to another cluster"
	ErrOtherNode    Refusal = "another node answers there"
	errVersion      Refusal = "the node there runs an incompatible version of pgha"
	errBusy         Refusal = "the node there is not ready"
)

func (r Refusal) Error() string { return string(r) }

// hello opens every connection, inside TLS. Raft counts whoever answers at an
// address as that voter, so both ends are pinned here.
type hello struct {
	Version  int      `json:"version"`
	Protocol Protocol `json:"protocol"`
	From     Identity `json:"from"`
	To       string   `json:"to"`
}

type welcome struct {
	Refusal Refusal `json:"refusal,omitempty"`
}

// refusal judges a hello on behalf of self.
func (h hello) refusal(self Identity, removed func(node string) bool) Refusal {
	switch {
	case h.Version != helloVersion:
		return errVersion
	case h.To != "" && h.To != self.Node:
		return ErrOtherNode
	case h.Protocol == Admission:
		return ""
	case self.Cluster == "":
		return ErrNoCluster
	case h.From.Cluster != self.Cluster:
		return ErrOtherCluster
	case h.To == "":
		return ErrOtherNode
	case removed(h.From.Node):
		return ErrRemoved
	}
	return ""
}

// Frames carry their length, so that reading one takes nothing of what follows.
func writeFrame(w io.Writer, value any) error {
	body, err := json.Marshal(value)
	if err != nil {
		return err
	}
	_, err = w.Write(append(binary.BigEndian.AppendUint16(nil, uint16(len(body))), body...))
	return err
}

func readFrame(r io.Reader, value any) error {
	var length uint16
	if err := binary.Read(r, binary.BigEndian, &length); err != nil {
		return err
	}
	if length > maxHello {
		return errors.New("oversized greeting")
	}
	body := make([]byte, length)
	if _, err := io.ReadFull(r, body); err != nil {
		return err
	}
	if err := json.Unmarshal(body, value); err != nil {
		return fmt.Errorf("malformed greeting: %w", err)
	}
	return nil
}
