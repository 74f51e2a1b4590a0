package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/fnv"
	"io/fs"
	"os"
	"slices"
	"syscall"

	"github.com/pgha/pgha/postgres/durable"
)

// Bolt trusts its file. On a damaged one it faults or recurses without end, as
// does its own check, on a goroutine where nobody can recover. Or it quietly
// goes back one transaction, which may be a vote. So the file's structure
// (bolt's format 2) is checked here, before bolt sees it.

const (
	headerSize, elementSize, bucketSize = 16, 16, 16
	metaSize                            = 64

	branchPage, leafPage, metaPage, freelistPage = 0x01, 0x02, 0x04, 0x10
)

// pages is a bolt file. Its methods panic on any flaw, as slices do out of bounds.
type pages struct {
	file []byte
	size uint64
	// seen has a place for each page below the high-water mark.
	seen []bool
}

func checkPages(path string) (err error) {
	file, err := os.ReadFile(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return durable.Damage{Path: path, Detail: "it is missing"}
	case errors.Is(err, syscall.EIO):
		return durable.Damage{Path: path, Detail: "the disk cannot read it"}
	case err != nil:
		return err
	}
	defer func() {
		switch flaw := recover().(type) {
		case nil:
		case string:
			err = durable.Damage{Path: path, Detail: flaw}
		default:
			err = durable.Damage{Path: path, Detail: "it is cut short, or points beyond its end"}
		}
	}()
	(&pages{file: slices.Clip(file)}).check()
	return nil
}

func require(ok bool, format string, args ...any) {
	if !ok {
		panic(fmt.Sprintf(format, args...))
	}
}

func u16(b []byte, at uint64) uint64 { return uint64(binary.NativeEndian.Uint16(b[at:])) }
func u32(b []byte, at uint64) uint64 { return uint64(binary.NativeEndian.Uint32(b[at:])) }
func u64(b []byte, at uint64) uint64 { return binary.NativeEndian.Uint64(b[at:]) }

func (p *pages) check() {
	meta := p.meta(0)
	p.size = u32(meta, 8)
	if other := p.meta(1); u64(other, 48) > u64(meta, 48) {
		meta = other
	}
	root, freelist, end := u64(meta, 16), u64(meta, 32), u64(meta, 40)
	require(end*p.size <= uint64(len(p.file)), "it is cut short")
	p.seen = make([]bool, end)
	p.seen[0], p.seen[1] = true, true

	free := p.page(freelist)
	require(u16(free, 8) == freelistPage, "page %d is not the list of free pages", freelist)
	count, ids := u16(free, 10), free[headerSize:]
	if count == 0xFFFF {
		count, ids = u64(ids, 0), ids[8:]
	}
	for i := range count {
		p.claim(u64(ids, 8*i))
	}
	top := p.page(root)
	require(u16(top, 10) == 2, "it does not have its two buckets")
	p.tree(top, [][]byte{[]byte("conf"), []byte("logs")})
	require(!slices.Contains(p.seen, false), "page %d is lost", slices.Index(p.seen, false))
}

func (p *pages) meta(id uint64) []byte {
	page := p.file[id*p.size:]
	meta, hash := page[headerSize:][:metaSize], fnv.New64a()
	_, _ = hash.Write(meta[:metaSize-8])
	require(u16(page, 8) == metaPage && hash.Sum64() == u64(meta, metaSize-8), "the checksum of page %d does not match", id)
	return meta
}

func (p *pages) claim(id uint64) {
	require(!p.seen[id], "page %d is used twice", id)
	p.seen[id] = true
}

func (p *pages) page(id uint64) []byte {
	p.claim(id)
	page := p.file[id*p.size:]
	require(u64(page, 0) == id, "page %d is overwritten", id)
	overflow := u32(page, 12)
	for i := range overflow {
		p.claim(id + 1 + i)
	}
	return slices.Clip(page[:(1+overflow)*p.size])
}

// tree checks a page and all below it, and returns its first key. Only the top
// page holds buckets, and those are named.
func (p *pages) tree(page []byte, buckets [][]byte) (first []byte) {
	kind, count := u16(page, 8), u16(page, 10)
	require(kind == leafPage || kind == branchPage && count > 0 && buckets == nil, "a page is of no known kind")
	// Keys and values follow the elements with no gap, which also proves the count.
	next := headerSize + count*elementSize
	var last []byte
	for i := range count {
		at := headerSize + i*elementSize
		var key []byte
		if kind == branchPage {
			key = page[next:][:u32(page, at+4)]
			require(at+u32(page, at) == next && bytes.Equal(key, p.tree(p.page(u64(page, at+8)), nil)), "a page does not match its index")
		} else {
			key = page[next:][:u32(page, at+8)]
			value := slices.Clip(page[next+uint64(len(key)):][:u32(page, at+12)])
			require(at+u32(page, at+4) == next, "a page's entries overlap")
			next += uint64(len(value))
			if flags := u32(page, at); buckets == nil {
				require(flags == 0, "an entry is of no known kind")
			} else {
				require(flags == 1 && bytes.Equal(key, buckets[i]), "the bucket %s is lost", buckets[i])
				p.bucket(value)
			}
		}
		next += uint64(len(key))
		require(bytes.Compare(last, key) < 0, "its entries are out of order")
		if last = key; i == 0 {
			first = key
		}
	}
	require(count > 0 || len(page) == headerSize, "a page has lost its entries")
	return first
}

func (p *pages) bucket(value []byte) {
	if root := u64(value, 0); root != 0 {
		p.tree(p.page(root), nil)
	} else {
		require(u64(value, bucketSize) == 0, "a bucket is overwritten")
		p.tree(value[bucketSize:], nil) // a small one is stored in place
	}
}
