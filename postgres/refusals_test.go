package postgres

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/pgha/pgha/postgres/facts"
)

func TestRefusalsAreReadFromNewWholeLinesOnly(t *testing.T) {
	path := filepath.Join(t.TempDir(), "log")
	const start = `STATEMENT:  START_REPLICATION SLOT "cdc" LOGICAL `
	var r refusals
	for _, step := range []struct {
		name, text string
		flag       int
		vacant     bool
		want       string
	}{
		{name: "a line from before the slot was occupied", text: start + "0/1\n"},
		{name: "the occupant's own", text: start + never + "\n"},
		{name: "another slot's", text: "START_REPLICATION SLOT cdc2 LOGICAL 0/2\n"},
		{name: "half a position", text: start + "0/3"},
		{name: "its rest", text: "F00 (proto_version '1')\n", want: "0/3F00"},
		{name: "nothing new", want: "0/3F00"},
		{name: "csvlog", text: `,"START_REPLICATION SLOT ""cdc"" LOGICAL 1/a",` + "\n", want: "1/A"},
		{name: "jsonlog, twice", text: `"START_REPLICATION SLOT \"cdc\" LOGICAL 0/5"` + "\n" + `"START_REPLICATION SLOT CDC LOGICAL 0/6"` + "\n", want: "0/6"},
		{name: "a shorter file, whose lines may be old", text: start + "0/7\n", flag: os.O_TRUNC, want: "0/6"},
		{name: "a line after that", text: start + "0/8\n", want: "0/8"},
		{name: "a slot that was open meanwhile", text: start + "0/9\n", vacant: true},
		{name: "starts afresh"},
	} {
		file, err := os.OpenFile(path, os.O_WRONLY|os.O_APPEND|os.O_CREATE|step.flag, 0o600)
		if err == nil {
			_, err = file.WriteString(step.text)
			file.Close()
		}
		if err != nil {
			t.Fatal(err)
		}
		slots := []facts.Slot{{Name: "cdc", Occupied: !step.vacant}}
		r.read(path, slots)
		got := ""
		if slots[0].Asked != nil {
			got = slots[0].Asked.String()
		}
		if got != step.want {
			t.Errorf("%s: got %q, want %q", step.name, got, step.want)
		}
	}
}
