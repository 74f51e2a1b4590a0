package postgres

import (
	"fmt"
	"os"
	"strings"
	"testing"
)

func TestLastWords(t *testing.T) {
	for log, want := range map[string]string{
		"":                                      "",
		"LOG:  database system is shut down":    "",
		"[7] FATAL:  first\n[7] FATAL:  second": "second",
		"PANIC:  no space\nFATAL:  a later one": "no space",
		"FATAL:  cause\nFATAL:  the database system is starting up\nFATAL:  terminating connection": "cause",
		"FATAL:  old\nLOG:  server process was terminated by signal 9\nLOG:  shutting down":         "server process was terminated by signal 9",
		"LOG:  bad line 3\nCONTEXT:  there\nFATAL:  could not load pg_hba.conf":                     "could not load pg_hba.conf: bad line 3",
		"FATAL:  could not create any TCP/IP sockets":                                               "could not create any TCP/IP sockets",
	} {
		equal(t, log, lastWords(strings.Split(log, "\n")), want)
	}
}

func TestLastWordsAreOfTheLastRun(t *testing.T) {
	s := newServer(t)
	equal(t, "no log", s.LastWords(), "")
	log, err := os.Create(s.statePath(logFile))
	must(t, err)
	defer log.Close()
	fmt.Fprintln(log, "PANIC:  an earlier run")
	s.markLog()
	equal(t, "a silent run", s.LastWords(), "")
	fmt.Fprintln(log, strings.Repeat("LOG:  chatter\n", 10000)+"FATAL:  this run")
	equal(t, "a long run", s.LastWords(), "this run")

	must(t, s.RotateLog())
	equal(t, "a small log is not rotated", s.LastWords(), "this run")
}

func TestComplaint(t *testing.T) {
	for output, want := range map[string]string{
		"working\npg_rewind: error: cause\npg_rewind: error: effect": "cause",
		"initdb: error: cause\ninitdb: hint: do this":                "cause (hint: do this)",
		"[7] FATAL:  cause\n[7] HINT:  Do this.":                     "cause (HINT:  Do this.)",
		"one\ntwo\nthree":                                            "two three",
	} {
		equal(t, output, complaint(strings.Split(output, "\n")), want)
	}
}

func TestLineWriter(t *testing.T) {
	var seen []string
	w := &lineWriter{each: func(line string) { seen = append(seen, line) }}
	for _, chunk := range []string{" 10%\r 2", "0%\r\n\ndo", "ne\n"} {
		fmt.Fprint(w, chunk)
	}
	equal(t, "lines", seen, []string{"10%", "20%", "done"})
	fmt.Fprint(w, strings.Repeat("more\n", 500)+"last\n")
	equal(t, "kept", w.lines[98:], []string{"more", "last"})
}
