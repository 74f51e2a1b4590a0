package wal

import (
	"os"
	"path/filepath"
	"reflect"
	"testing"
)

// lineage skips timeline 3.
var lineage = History{{1, 0}, {2, 100}, {4, 200}}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T any](t *testing.T, what any, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%v: got %+v, want %+v", what, got, want)
	}
}

func TestLSNText(t *testing.T) {
	for text, want := range map[string]LSN{"0/0": 0, "0/5000148": 0x5000148, "1A/B": 0x1A0000000B, "FFFFFFFF/FFFFFFFF": ^LSN(0)} {
		got, err := ParseLSN(text)
		equal(t, text, []any{got, want.String(), err}, []any{want, text, nil})
	}
	for _, text := range []string{"", "5", "0/", "/0", "0/G", "-1/0", "0/100000000", "1/2/3"} {
		if _, err := ParseLSN(text); err == nil {
			t.Errorf("parsed %q", text)
		}
	}
}

func TestOrder(t *testing.T) {
	ascending := []Position{{}, {1, 5}, {1, 900}, {2, 100}}
	for i, a := range ascending {
		for j, b := range ascending {
			equal(t, []Position{a, b}, []any{a.Reaches(b), Later(a, b)}, []any{i >= j, ascending[max(i, j)]})
		}
	}
	equal(t, "behind", []int64{LSN(5).Behind(8), LSN(8).Behind(5)}, []int64{3, 0})
}

func TestHistory(t *testing.T) {
	equal(t, "current", []uint32{lineage.Current(), History{}.Current()}, []uint32{4, 0})
	for timeline, want := range map[uint32]struct {
		length int
		end    LSN
	}{1: {1, 100}, 2: {2, 200}, 3: {0, 0}, 4: {3, 0}} {
		end, ended := lineage.End(timeline)
		equal(t, timeline, []any{lineage.Has(timeline), len(lineage.UpTo(timeline)), end, ended}, []any{want.length > 0, want.length, want.end, want.end > 0})
	}
	for lsn, want := range map[LSN]uint32{0: 1, 99: 1, 100: 2, 199: 2, 200: 4} {
		equal(t, lsn, lineage.At(lsn), want)
	}
	for p, want := range map[Position]bool{{}: false, {1, 100}: true, {1, 101}: false, {2, 200}: true, {3, 150}: false, {4, 999}: true, {5, 0}: false} {
		equal(t, p, lineage.Contains(p), want)
	}
}

func TestDivergence(t *testing.T) {
	for name, test := range map[string]struct {
		other History
		want  Position
	}{
		"an ancestor":          {History{{1, 0}}, Position{1, 100}},
		"an earlier fork":      {History{{1, 0}, {2, 100}, {3, 150}}, Position{2, 150}},
		"a later fork":         {History{{1, 0}, {2, 100}, {3, 250}}, Position{2, 200}},
		"a number used twice":  {History{{1, 0}, {2, 90}}, Position{}},
		"under another parent": {History{{1, 0}, {4, 200}}, Position{}},
		"no common root":       {History{{7, 0}}, Position{}},
		"no history":           {nil, Position{}},
	} {
		for _, pair := range [][2]History{{lineage, test.other}, {test.other, lineage}} {
			got, ok := pair[0].Divergence(pair[1])
			equal(t, name, []any{got, ok}, []any{test.want, test.want.Known()})
		}
	}
}

func TestHistoryFiles(t *testing.T) {
	for content, want := range map[string]History{
		lineage.File():   lineage,
		History{}.File(): {{4, 0}},
		"# note\n1\t0/64\tat restore point \"x\"\n\n  2 0/C8": lineage,
		"1\n":                     nil,
		"one\t0/64\n":             nil,
		"1\t64\n":                 nil,
		"2\t0/64\n1\t0/C8\n":      nil,
		"4\t0/64\tits own parent": nil,
	} {
		got, err := parseHistory(4, content)
		equal(t, content, []any{got, err != nil}, []any{want, want == nil})
	}
}

func TestFileNames(t *testing.T) {
	d := Dir{Path: t.TempDir(), SegmentSize: 16 << 20}
	oldest, err := d.Oldest()
	equal(t, "oldest of none", []any{oldest, err}, []any{LSN(0), nil})

	var segments []string
	for _, name := range []string{
		"0000000100000001000000FE", "0000000200000001000000FF", "000000020000000200000000",
		"000000010000000000000001.partial", "00000002.history", "00000003.history", "00000005.history",
	} {
		segments = append(segments, filepath.Join(d.Path, name))
		must(t, os.WriteFile(filepath.Join(d.Path, name), nil, 0o600))
	}
	equal(t, "segments", d.Segments(History{{1, 0}, {2, 0x1FF000500}}, 0x1FE000100, 0x201000000), segments[:3])
	equal(t, "newest", []uint32{d.Newest(1), d.Newest(4), d.Newest(6)}, []uint32{3, 5, 6})
	oldest, err = d.Oldest()
	equal(t, "oldest", []any{oldest, err}, []any{LSN(0x1FE000000), nil})
}
