package durable

import (
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"syscall"
)

// Damage says that a file does not hold what was written to it.
type Damage struct{ Path, Detail string }

func (d Damage) Error() string { return fmt.Sprintf("%s is damaged (%s)", d.Path, d.Detail) }

// sealed is the frame of a file with a checksum. The frame itself never changes.
type sealed struct {
	Format  int             `json:"format"`
	Sum     uint32          `json:"sum"`
	Content json.RawMessage `json:"content"`
}

func (s sealed) sum() uint32 {
	return crc32.ChecksumIEEE(fmt.Appendf(nil, "%d %s", s.Format, s.Content))
}

// WriteSealed stores content as JSON, with its format's version and a checksum.
func WriteSealed(path string, format int, content any) (err error) {
	frame := sealed{Format: format}
	if frame.Content, err = json.Marshal(content); err != nil {
		return err
	}
	frame.Sum = frame.sum()
	encoded, err := json.Marshal(frame)
	if err != nil {
		return err
	}
	return WriteFile(path, encoded)
}

// ReadSealed is the reverse of WriteSealed. It tells Damage from a newer format.
func ReadSealed(path string, format int, content any) error {
	encoded, err := os.ReadFile(path)
	if errors.Is(err, syscall.EIO) {
		return Damage{path, "the disk cannot read it"}
	} else if err != nil {
		return err
	}
	var frame sealed
	if json.Unmarshal(encoded, &frame) != nil || frame.Sum != frame.sum() {
		return Damage{path, "its checksum does not match"}
	}
	if frame.Format != format {
		return fmt.Errorf("%s has format %d, which this version of pgha does not know: upgrade it", path, frame.Format)
	}
	if err := json.Unmarshal(frame.Content, content); err != nil {
		return fmt.Errorf("this version of pgha cannot read %s: %w", path, err)
	}
	return nil
}
