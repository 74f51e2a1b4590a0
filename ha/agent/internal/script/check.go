package script

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"strings"
)

// Check says why this user cannot run a program, as far as that shows without running it.
func Check(program string) error {
	path, err := exec.LookPath(program)
	switch {
	case errors.Is(err, exec.ErrNotFound):
		return fmt.Errorf("%s is not in PATH: write its path in full", program)
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("%s does not exist", program)
	case err != nil:
		return fmt.Errorf("%s is not executable for this user: see `ls -l`, and `chmod +x`", program)
	}
	head := firstBytes(path)
	line, _, _ := strings.Cut(string(head), "\n")
	interpreter, isScript := strings.CutPrefix(line, "#!")
	switch words := strings.Fields(interpreter); {
	case head == nil || bytes.HasPrefix(head, []byte("\x7fELF")):
	case !isScript || len(words) == 0:
		return fmt.Errorf("%s must begin with a line such as #!/bin/sh", path)
	case strings.HasSuffix(line, "\r"):
		return fmt.Errorf("%s has Windows line ends: convert it with `dos2unix`", path)
	default:
		if _, err := exec.LookPath(words[0]); err != nil {
			return fmt.Errorf("%s needs %s, which is missing or not executable", path, words[0])
		}
	}
	return nil
}

// firstBytes returns nil for a file that cannot be read, which a binary need not be.
func firstBytes(path string) []byte {
	file, err := os.Open(path)
	if err != nil {
		return nil
	}
	defer file.Close()
	head := make([]byte, 256)
	n, _ := file.Read(head)
	return head[:n]
}
