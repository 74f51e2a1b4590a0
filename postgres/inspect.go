package postgres

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"github.com/pgha/pgha/postgres/facts"
	"github.com/pgha/pgha/postgres/wal"
)

// inspector reads the data directory, again and again and cheaply.
type inspector struct {
	*Server
	controlBytes []byte
	control      control
	// cursor is the last record seen; from is the checkpoint that it was reached from.
	cursor, from wal.Position
	oldest       wal.LSN
	oldestAt     time.Time
	// places and cautions are as of oldestAt too.
	places   map[string]string
	cautions []string
}

// Inspect reads the data directory of a server that is down.
func (s *Server) Inspect(ctx context.Context) (facts.Data, error) {
	return (&inspector{Server: s}).inspect(ctx, false, wal.Position{})
}

// inspect takes the position of a primary from the server, and any other from the WAL.
func (i *inspector) inspect(ctx context.Context, up bool, primaryAt wal.Position) (data facts.Data, err error) {
	// Read last: a promotion removes the signal before it shows in anything else.
	defer func() { data.Standby = i.has(standbySignal) && (!up || !i.has(promoteSignal)) }()
	if data.Empty, err = i.Empty(); err != nil || data.Empty {
		return data, err
	}
	if data.Major = i.dataMajor(); data.Major == 0 {
		return data, fmt.Errorf("%s is not empty, and is no PostgreSQL data directory", i.DataDir())
	}
	if err := i.refreshControl(ctx); err != nil {
		return data, err
	}
	c := i.control
	data.SystemID, data.Clean, data.Limits = c.systemID, c.clean(), c.limits

	checkpoint, redo, err := i.readLabel()
	if err != nil {
		return data, err
	}
	labelled := checkpoint.Known()
	if !labelled {
		checkpoint, redo = c.checkpoint, c.redo
	}
	data.Checkpoint = wal.Position{Timeline: checkpoint.Timeline, LSN: redo}
	data.RanAsPrimary = !up && !labelled && !c.inRecovery()
	if data.Position = primaryAt; !primaryAt.Known() {
		if data.Position, err = i.endOfWAL(checkpoint, up); err != nil {
			return data, err
		}
	}
	data.Consistent = !labelled && c.backupStart == 0 && data.Position.LSN >= c.minRecovery.LSN
	if err := i.readTimelines(&data); err != nil {
		return data, err
	}
	err = i.measure(&data)
	return data, err
}

func (i *inspector) refreshControl(ctx context.Context) error {
	content, err := os.ReadFile(i.path(controlFile))
	if err != nil || bytes.Equal(content, i.controlBytes) {
		return err
	}
	if i.control, err = i.readControl(ctx); err != nil {
		content = nil
	}
	i.controlBytes = content
	return err
}

// endOfWAL carries on from the last record seen. A restarted standby's own
// functions would report less than it has, until its replay gets there.
func (i *inspector) endOfWAL(checkpoint wal.Position, up bool) (wal.Position, error) {
	if checkpoint != i.from && (!up || checkpoint.Reaches(i.cursor)) {
		i.cursor = checkpoint
	}
	i.from = checkpoint
	tail, err := i.control.log.Tail(i.cursor)
	if err == nil && !tail.End.Known() {
		tail, err = i.control.log.Tail(checkpoint)
	}
	if tail.End.Known() {
		i.cursor = wal.Position{Timeline: tail.End.Timeline, LSN: tail.Start}
	}
	return tail.End, err
}

func (i *inspector) readTimelines(data *facts.Data) (err error) {
	if !data.Position.Known() {
		return nil
	}
	log, current := i.control.log, data.Position.Timeline
	for timeline := log.Newest(current); timeline > current; timeline-- {
		if h, err := log.History(timeline); err == nil && len(h) > 1 {
			data.Announced = append(data.Announced, timeline)
		}
	}
	data.History, err = log.History(current)
	return err
}

func (i *inspector) measure(data *facts.Data) (err error) {
	if time.Since(i.oldestAt) > time.Second {
		if i.oldest, err = i.control.log.Oldest(); err != nil {
			return err
		}
		i.oldestAt, i.places = time.Now(), i.outside()
		i.cautions = i.layoutCautions(i.places)
	}
	data.Oldest, data.Cautions, data.SlotFiles = i.oldest, i.cautions, i.slotFiles()
	if data.Free, data.Total, err = space(i.control.log.Path); err != nil {
		return err
	}
	if free, total, err := space(i.node.StateDir); err == nil {
		data.StateFull = total > 0 && free == 0
	}
	free, total, err := space(i.path("global"))
	if err == nil && free < data.Free {
		data.Free, data.Total = free, total
	}
	for _, place := range i.places {
		if free, total, err := space(place); err == nil && free < data.Free { // a tablespace may have been dropped
			data.Free, data.Total = free, total
		}
	}
	return err
}

func space(path string) (free, total int64, err error) {
	var fs unix.Statfs_t
	if err := unix.Statfs(path, &fs); err != nil {
		return 0, 0, fmt.Errorf("measure the file system of %s: %w", path, err)
	}
	if fs.Files > 0 && fs.Ffree == 0 {
		fs.Bavail = 0 // with no inode left, free blocks are of no use
	}
	return int64(fs.Bavail) * fs.Bsize, int64(fs.Blocks) * fs.Bsize, nil
}

// touchStorage finds a file system that is frozen, read-only or without its
// device, and writes nothing to it.
func (s *Server) touchStorage() error {
	for _, dir := range []string{"global", "pg_wal"} {
		// The kernel asks for write access before it looks for the name.
		if err := unix.Unlink(s.path(dir + "/.pgha-probe")); err != nil && !errors.Is(err, unix.ENOENT) {
			return fmt.Errorf("%s cannot be written: %w", s.path(dir), err)
		}
	}
	file, err := os.OpenFile(s.path(controlFile), os.O_RDONLY|unix.O_DIRECT, 0)
	if errors.Is(err, unix.EINVAL) {
		return nil // no direct I/O on this file system
	} else if err != nil {
		return err
	}
	defer file.Close()
	aligned, err := unix.Mmap(-1, 0, 4096, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE)
	if err != nil {
		return nil // short of memory, which says nothing about the disk
	}
	defer func() { _ = unix.Munmap(aligned) }()
	if _, err := file.Read(aligned); err != nil && !errors.Is(err, unix.EINVAL) {
		return err
	}
	return nil
}
