package postgres

import (
	"os"
	"slices"
	"strings"

	"github.com/pgha/pgha/postgres/durable"
)

const (
	// logFile, in state_dir, gets the server's standard error.
	logFile    = "postgresql.log"
	maxLogSize = 64 << 20
)

func (s *Server) logSize() int64 {
	info, err := os.Stat(s.statePath(logFile))
	if err != nil {
		return 0
	}
	return info.Size()
}

func (s *Server) markLog() { s.logStart.Store(s.logSize()) }

// RotateLog keeps the log and its one predecessor within bounds. It copies and
// truncates, since the server holds the file open.
func (s *Server) RotateLog() error {
	if s.logSize() < maxLogSize {
		return nil
	}
	path := s.statePath(logFile)
	if err := durable.CopyFile(path, path+".1"); err != nil {
		return err
	}
	s.logStart.Store(0)
	return os.Truncate(path, 0)
}

// LastWords is what the log says about why the server exited, if anything.
func (s *Server) LastWords() string {
	file, err := os.Open(s.statePath(logFile))
	if err != nil {
		return ""
	}
	defer file.Close()
	tail := make([]byte, 64<<10)
	n, _ := file.ReadAt(tail, max(s.logStart.Load(), s.logSize()-int64(len(tail))))
	return lastWords(strings.Split(string(tail[:n]), "\n"))
}

func lastWords(lines []string) string {
	message := func(i int, level string) string {
		_, text, _ := strings.Cut(lines[i], level+":  ")
		return text
	}
	for i := range slices.Backward(lines) {
		if text := message(i, "PANIC"); text != "" {
			return text
		}
	}
	for i := range slices.Backward(lines) {
		if text := message(i, "LOG"); strings.Contains(text, "was terminated by signal") {
			return text
		}
		text := message(i, "FATAL")
		if text == "" || strings.HasPrefix(text, "the database system is") || strings.HasPrefix(text, "terminating") {
			continue
		}
		// These only point back at an earlier line.
		if strings.Contains(text, "contains errors") || strings.HasPrefix(text, "could not load pg_") || strings.HasPrefix(text, "could not load /") || strings.Contains(text, "could not create any") {
			for j := i - 1; j >= 0; j-- {
				if cause := message(j, "LOG"); cause != "" {
					return text + ": " + cause
				}
			}
		}
		return text
	}
	return ""
}
