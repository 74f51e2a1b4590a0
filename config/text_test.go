package config

import (
	"encoding/binary"
	"io/fs"
	"os"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"
)

func inUTF16(order binary.AppendByteOrder, s string) string {
	var b []byte
	for _, unit := range utf16.Encode([]rune(s)) {
		b = order.AppendUint16(b, unit)
	}
	return string(b)
}

func TestEncodingsReadAlike(t *testing.T) {
	crlf := strings.ReplaceAll(full, "\n", "\r\n")
	for name, saved := range map[string]string{
		"BOM":              "\ufeff" + full,
		"CRLF":             crlf,
		"CR":               strings.ReplaceAll(full, "\n", "\r"),
		"UTF-16LE":         inUTF16(binary.LittleEndian, "\ufeff"+crlf),
		"UTF-16BE":         inUTF16(binary.BigEndian, "\ufeff"+full),
		"UTF-16LE, no BOM": inUTF16(binary.LittleEndian, full),
		"UTF-16BE, no BOM": inUTF16(binary.BigEndian, full),
	} {
		if got, err := readText(writeFile(t, saved), nil); err != nil || got != full {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
}

func TestUnreadableText(t *testing.T) {
	for saved, want := range map[string]string{
		"a\nb\xe9\n":                       "line 2: this line is not UTF-8",
		"\xff\xfe\x00\x00a\x00\x00\x00":    "UTF-32",
		"\xff\xfea\x00b":                   "damaged",
		strings.Repeat("#", maxFileSize+1): "larger than 1 MB",
	} {
		_, err := readText(writeFile(t, saved), nil)
		wantError(t, err, want)
	}
	_, err := readText(t.TempDir(), nil)
	wantError(t, err, "is a folder")
}

func TestReadSecrets(t *testing.T) {
	a, b := NewSecret(), NewSecret()
	got, err := ReadSecrets(writeFile(t, "\ufeff "+a+"\u00a0\r\n\r\n\t"+b+"\u200b"))
	if err != nil || a == b || !slices.Equal(got, []string{a, b}) {
		t.Errorf("got %q, %v", got, err)
	}
	for text, want := range map[string]string{
		" \n":                "holds no secret",
		a + "\nhunter2\n":    "line 2: the secret has 7 characters",
		"hunter2\u200b" + a:  "U+200B",
		"# hunter2 was " + a: "no comments",
	} {
		_, err := ReadSecrets(writeFile(t, text))
		wantError(t, err, want)
	}
}

func TestPrivateFiles(t *testing.T) {
	for mode, ok := range map[fs.FileMode]bool{0o600: true, 0o400: true, 0o640: true, 0o644: false, 0o602: false, 0o660: false} {
		path := writeFile(t, NewSecret())
		must(t, os.Chmod(path, mode))
		_, secretErr := ReadSecrets(path)
		_, passwordErr := ReadPassword(path)
		for _, err := range []error{secretErr, passwordErr} {
			if ok {
				must(t, err)
			} else {
				wantError(t, err, "chmod 600 "+path)
			}
		}
	}
}

func TestReadPassword(t *testing.T) {
	if got, err := ReadPassword(writeFile(t, "\ufeff hunter2 \r\n")); err != nil || got != " hunter2 " {
		t.Errorf("got %q, %v", got, err)
	}
	for text, want := range map[string]string{"\n": "is empty", "hunter2\nhunter3": "more than one line"} {
		_, err := ReadPassword(writeFile(t, text))
		wantError(t, err, want)
	}
}
