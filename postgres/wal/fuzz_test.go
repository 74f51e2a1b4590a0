package wal

import (
	"hash/crc32"
	"os"
	"slices"
	"testing"
)

func FuzzLSN(f *testing.F) {
	for _, text := range []string{"0/5000148", "ffffffff/FFFFFFFF", "1/100000000", "/", "+1/1"} {
		f.Add(text, uint64(1)<<63)
	}
	f.Fuzz(func(t *testing.T, text string, other uint64) {
		lsn, _ := ParseLSN(text)
		for _, want := range []LSN{lsn, LSN(other)} {
			if back, err := ParseLSN(want.String()); back != want || err != nil {
				t.Errorf("%s reads back as %s, %v", want, back, err)
			}
		}
		if behind := lsn.Behind(LSN(other)); behind < 0 || (behind > 0) != (lsn < LSN(other)) {
			t.Errorf("%s is %d bytes behind %s", lsn, behind, LSN(other))
		}
	})
}

func FuzzHistoryFile(f *testing.F) {
	f.Add(uint32(4), lineage.File())
	f.Add(uint32(3), "# note\n\n 1\t0/64\tbefore 2030\r\n2 0/32")
	f.Add(uint32(2), History{}.File())
	f.Fuzz(func(t *testing.T, timeline uint32, content string) {
		h, err := parseHistory(timeline, content)
		if err != nil {
			return
		}
		if back, err := parseHistory(timeline, h.File()); err != nil || !slices.Equal(back, h) || h.Current() != timeline {
			t.Fatalf("%v reads back as %v, %v", h, back, err)
		}
		for i, p := range h {
			if !slices.Equal(h.UpTo(p.Timeline), h[:i+1]) || i > 0 && p.Timeline <= h[i-1].Timeline {
				t.Errorf("timeline %d is out of place in %v", p.Timeline, h)
			}
		}
	})
}

// The smallest page that PostgreSQL can be built with, and a short segment.
const fuzzPage, fuzzSegment = 1 << 10, 16 << 10

// fakeSegment lays out a record for each size, in the log's second segment.
func fakeSegment(sizes []byte) (segment []byte, records []record) {
	at := func() LSN { return fuzzSegment + LSN(len(segment)) }
	openPage := func(left int) {
		if len(segment)%fuzzPage != 0 {
			return
		}
		header := make([]byte, map[bool]int{true: longPageHeader, false: shortPageHeader}[len(segment) == 0])
		order.PutUint16(header[2:], uint16(min(left, pageContinuesRecord)))
		order.PutUint64(header[8:], uint64(at()))
		order.PutUint32(header[16:], uint32(left))
		segment = append(segment, header...)
	}
	var previous LSN
	for _, size := range sizes {
		if len(segment) > fuzzSegment-4*fuzzPage {
			break
		}
		content := slices.Repeat([]byte{size}, recordHeader+9*int(size))
		order.PutUint32(content, uint32(len(content)))
		order.PutUint64(content[8:], uint64(previous))
		content[16], content[17] = infoCommit, managerTransaction
		order.PutUint32(content[recordCRCOffset:], crc32.Checksum(slices.Concat(content[recordHeader:], content[:recordCRCOffset]), castagnoli))
		openPage(0)
		start := at()
		for i, b := range content {
			openPage(len(content) - i)
			segment = append(segment, b)
		}
		segment = append(segment, make([]byte, -len(segment)&7)...)
		records, previous = append(records, record{start, at(), previous, managerTransaction, infoCommit}), start
	}
	return append(segment, make([]byte, fuzzSegment-len(segment))...), records
}

// Damage may end the log early, but never loses a record before it, nor makes one up.
func FuzzScan(f *testing.F) {
	f.Add([]byte{0, 200, 7, 255, 1}, uint16(2000), []byte{0xff}, uint16(longPageHeader))
	f.Add([]byte{255, 255}, uint16(fuzzPage+2), []byte{pageOverwritesRecord}, uint16(0))
	f.Add([]byte{1}, uint16(longPageHeader), []byte{0xff, 0xff, 0xff, 0x3f}, uint16(fuzzPage-8))
	f.Add([]byte{1}, uint16(0), []byte{}, uint16(fuzzPage-1))
	d := Dir{f.TempDir(), fuzzSegment, fuzzPage}
	f.Fuzz(func(t *testing.T, sizes []byte, offset uint16, damage []byte, from uint16) {
		segment, written := fakeSegment(sizes)
		offset %= fuzzSegment
		copy(segment[offset:], damage)
		must(t, os.WriteFile(d.segmentPath(firstTimeline, fuzzSegment), segment, 0o600))
		var read []record
		must(t, d.scan(firstTimeline, fuzzSegment, func(r record) { read = append(read, r) }))
		for i, r := range written {
			if (len(damage) == 0 || r.end <= fuzzSegment+LSN(offset)) && (i >= len(read) || read[i] != r) {
				t.Fatalf("record %d, %+v, is not among %+v", i, r, read)
			}
		}
		for _, r := range read {
			// Damage as long as a header could be a record in its own right.
			if len(damage) < recordHeader && !slices.Contains(written, r) {
				t.Fatalf("%+v was never written", r)
			}
		}

		start := fuzzSegment + LSN(from%fuzzSegment)
		tail, err := d.Tail(Position{1, start})
		if err != nil || tail.End.Known() && (tail.Start < start || tail.End.LSN <= tail.Start || tail.End.LSN > 2*fuzzSegment) {
			t.Errorf("from %s, the tail is %+v, %v", start, tail, err)
		}
	})
}

func TestImpossibleSizesAreRefused(t *testing.T) {
	for _, d := range []Dir{{"", fuzzSegment, 0}, {"", fuzzSegment, 12}, {"", 1 << 30, 1 << 30}, {"", 3 * fuzzPage, fuzzPage}, {"", fuzzPage, 2 * fuzzPage}} {
		if _, _, err := d.Commits(firstTimeline, 0); err == nil {
			t.Errorf("read a log with pages of %d bytes and segments of %d", d.PageSize, d.SegmentSize)
		}
	}
}
