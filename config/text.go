package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"unicode"
	"unicode/utf8"

	utf "golang.org/x/text/encoding/unicode"
)

const maxFileSize = 1 << 20

var lineEndings = strings.NewReplacer("\r\n", "\n", "\r", "\n")

// readText is the one place that reads a file. It returns UTF-8 with "\n" line
// endings and no byte-order mark. If checkMode is given, it may refuse the
// permissions of the file that was opened.
func readText(path string, checkMode func(path string, mode fs.FileMode) error) (string, error) {
	f, err := os.Open(path)
	if errors.Is(err, fs.ErrPermission) {
		return "", fmt.Errorf("%w; run pgha as the file's owner, or let this user read it", err)
	}
	if err != nil {
		return "", err
	}
	defer func() { _ = f.Close() }()
	info, err := f.Stat()
	if err != nil {
		return "", err
	}
	if info.IsDir() {
		return "", fmt.Errorf("%s is a folder; name a file", path)
	}
	if checkMode != nil {
		if err := checkMode(path, info.Mode()); err != nil {
			return "", err
		}
	}
	raw, err := io.ReadAll(io.LimitReader(f, maxFileSize+1))
	if err != nil {
		return "", err
	}
	if len(raw) > maxFileSize {
		return "", fmt.Errorf("%s is larger than %s; check that it is the right file", path, FormatSize(maxFileSize))
	}
	return decodeText(path, raw)
}

func decodeText(path string, raw []byte) (string, error) {
	if order, ok := utf16Order(raw); ok {
		decoded, err := utf.UTF16(order, utf.IgnoreBOM).NewDecoder().Bytes(raw)
		if err != nil || bytes.ContainsRune(decoded, utf8.RuneError) {
			return "", fmt.Errorf("%s looks like UTF-16 but is damaged or mixes encodings; save it as UTF-8", path)
		}
		raw = decoded
	}
	text := lineEndings.Replace(strings.TrimLeft(string(raw), "\ufeff"))
	for i, line := range strings.Split(text, "\n") {
		// Which code page it is cannot be known, and a guess could change a path
		// or a password.
		if !utf8.ValidString(line) {
			return "", atLine(path, i+1, errors.New("this line is not UTF-8 (a legacy code page such as Windows-1252?); save the file as UTF-8"))
		}
		if strings.ContainsRune(line, 0) {
			return "", atLine(path, i+1, errors.New("this line holds a NUL byte (UTF-32, mixed encodings or not text?); save the file as UTF-8"))
		}
	}
	return text, nil
}

// utf16Order recognises UTF-16 by its byte-order mark or, lacking one, by the
// zero byte that pads each ASCII character.
func utf16Order(raw []byte) (utf.Endianness, bool) {
	switch {
	case bytes.HasPrefix(raw, []byte{0xff, 0xfe}):
		return utf.LittleEndian, true
	case bytes.HasPrefix(raw, []byte{0xfe, 0xff}):
		return utf.BigEndian, true
	}
	var zeros [2]int
	for i, b := range raw {
		if b == 0 {
			zeros[i%2]++
		}
	}
	if zeros[0] > zeros[1] {
		return utf.BigEndian, zeros[0] > len(raw)/4
	}
	return utf.LittleEndian, zeros[1] > len(raw)/4
}

// invisible reports a character that cannot be told from a plain space, or
// from nothing, by looking at the file.
func invisible(r rune) bool {
	return r != ' ' && r != '\t' && unicode.In(r, unicode.Cc, unicode.Cf, unicode.Z)
}

// findInvisible describes the first invisible character in s, if there is one.
func findInvisible(s string) error {
	for _, r := range s {
		switch {
		case r == '\n':
			return errors.New("holds a line break; keep it on one line")
		case r == '\u00a0' || r == '\u202f':
			return fmt.Errorf("holds a no-break space (%U); remove it or type a plain space", r)
		case invisible(r):
			return fmt.Errorf("holds an invisible character (%U); remove it", r)
		}
	}
	return nil
}

// findTypography describes what a word processor or a web page did to s.
func findTypography(s string) error {
	if strings.ContainsAny(s, "“”„‘’‚«»") {
		return errors.New(`holds curly (smart) quotes; type straight ones (")`)
	}
	if strings.ContainsAny(s, "–—−") {
		return errors.New("holds a typographic dash; type a plain one (-)")
	}
	return findInvisible(s)
}

func atLine(path string, line int, err error) error {
	if line == 0 {
		return fmt.Errorf("%s: %w", path, err)
	}
	return fmt.Errorf("%s, line %d: %w", path, line, err)
}

// ReadText reads a file that a person has written, in any of the encodings that the node file may have.
func ReadText(path string) (string, error) { return readText(path, nil) }
