package wal

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"os"
)

// The framing of the log, from access/xlog_internal.h and access/xlogrecord.h.
// It is the same in every supported version. pg_waldump could tell the same,
// but not in the microseconds that it takes to look at what is new.
const (
	shortPageHeader = 24
	longPageHeader  = 40
	recordHeader    = 24
	recordCRCOffset = 20
	recordAlignment = 8
	maxRecord       = 1 << 30

	pageContinuesRecord  = 0x1
	pageOverwritesRecord = 0x8

	managerXLOG        = 0
	managerTransaction = 1
	infoSwitch         = 0x40
	infoCommit         = 0x00
	infoCommitPrepared = 0x30
	infoAbortPrepared  = 0x40
)

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	order      = binary.NativeEndian

	errEnd         = errors.New("the valid log ends here")
	errOverwritten = errors.New("the rest of the record was overwritten after a crash")
)

type record struct {
	start, end, previous LSN
	manager, info        byte
}

func (r record) isCommit() bool {
	op := r.info & 0x70
	return r.manager == managerTransaction && (op == infoCommit || op == infoCommitPrepared)
}

// endsTransaction is true of a commit, an abort and a prepare, in one phase or two.
func (r record) endsTransaction() bool {
	return r.manager == managerTransaction && r.info&0x70 <= infoAbortPrepared
}

// scan visits each valid record of h, from the one at from to the end.
func (d Dir) scan(h History, from LSN, visit func(record)) error {
	if !isPowerOfTwo(d.PageSize, 1<<10, 64<<10) || !isPowerOfTwo(d.SegmentSize, d.PageSize, 1<<30) {
		return fmt.Errorf("no log has pages of %d bytes and segments of %d", d.PageSize, d.SegmentSize)
	}
	if from%recordAlignment != 0 {
		return nil
	}
	r := reader{dir: d, history: h, at: from, page: make([]byte, d.PageSize)}
	defer r.close()
	var previous LSN
	for {
		rec, err := r.next()
		switch {
		case errors.Is(err, errOverwritten):
			continue
		case errors.Is(err, errEnd):
			return nil
		case err != nil:
			return err
		case previous != 0 && rec.previous != previous:
			return nil
		}
		visit(rec)
		previous = rec.start
	}
}

func isPowerOfTwo(n, low, high LSN) bool { return low <= n && n <= high && n&(n-1) == 0 }

type reader struct {
	dir      Dir
	history  History
	at       LSN
	file     *os.File
	page     []byte
	pageAddr LSN
}

func (r *reader) next() (record, error) {
	if err := r.load(); err != nil {
		return record{}, err
	}
	if r.at == r.pageAddr {
		if r.flags()&pageContinuesRecord != 0 {
			return record{}, errEnd
		}
		r.skipPageHeader()
	}
	rec := record{start: r.at}
	length := order.Uint32(r.page[r.at-r.pageAddr:])
	if length < recordHeader || length > maxRecord {
		return record{}, errEnd
	}
	header := make([]byte, 0, recordHeader)
	var sum uint32
	for left := LSN(length); left > 0; {
		if r.at%r.dir.PageSize == 0 {
			if err := r.continueRecord(left); err != nil {
				return record{}, err
			}
		}
		chunk := r.page[r.at-r.pageAddr:]
		chunk = chunk[:min(LSN(len(chunk)), left)]
		inHeader := min(len(chunk), recordHeader-len(header))
		header = append(header, chunk[:inHeader]...)
		sum = crc32.Update(sum, castagnoli, chunk[inHeader:])
		r.at += LSN(len(chunk))
		left -= LSN(len(chunk))
	}
	if crc32.Update(sum, castagnoli, header[:recordCRCOffset]) != order.Uint32(header[recordCRCOffset:]) {
		return record{}, errEnd
	}
	rec.previous, rec.info, rec.manager = LSN(order.Uint64(header[8:])), header[16], header[17]
	align := LSN(recordAlignment)
	if rec.manager == managerXLOG && rec.info&0xF0 == infoSwitch {
		align = r.dir.SegmentSize
	}
	r.at = (r.at + align - 1) &^ (align - 1)
	rec.end = r.at
	return rec, nil
}

// continueRecord moves onto a page that must hold the next left bytes of a record.
func (r *reader) continueRecord(left LSN) error {
	if err := r.load(); err != nil {
		return err
	}
	if r.flags()&pageOverwritesRecord != 0 {
		return errOverwritten
	}
	if r.flags()&pageContinuesRecord == 0 || LSN(order.Uint32(r.page[16:])) != left {
		return errEnd
	}
	r.skipPageHeader()
	return nil
}

func (r *reader) flags() uint16 { return order.Uint16(r.page[2:]) }

func (r *reader) skipPageHeader() {
	if r.at%r.dir.SegmentSize == 0 {
		r.at += longPageHeader
	} else {
		r.at += shortPageHeader
	}
}

// load reads the page that holds r.at.
func (r *reader) load() error {
	addr := r.at &^ (r.dir.PageSize - 1)
	if r.file != nil && addr == r.pageAddr {
		return nil
	}
	if r.file == nil || addr/r.dir.SegmentSize != r.pageAddr/r.dir.SegmentSize {
		r.close()
		file, err := os.Open(r.dir.segmentPath(r.history, addr))
		if errors.Is(err, fs.ErrNotExist) {
			return errEnd
		} else if err != nil {
			return err
		}
		r.file = file
	}
	r.pageAddr = addr
	if _, err := r.file.ReadAt(r.page, int64(addr%r.dir.SegmentSize)); errors.Is(err, io.EOF) {
		return errEnd
	} else if err != nil {
		return err
	}
	// A recycled segment still holds well-formed pages, of an older address.
	if LSN(order.Uint64(r.page[8:])) != addr {
		return errEnd
	}
	return nil
}

func (r *reader) close() {
	if r.file != nil {
		_ = r.file.Close()
		r.file = nil
	}
}
