package durable

import (
	"io/fs"
	"os"
	"testing"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantFile(t *testing.T, path, content string, mode fs.FileMode) {
	t.Helper()
	got, err := os.ReadFile(path)
	must(t, err)
	info, err := os.Lstat(path)
	must(t, err)
	if string(got) != content || info.Mode() != mode {
		t.Errorf("%s is %s with %q, want %s with %q", path, info.Mode(), got, mode, content)
	}
}

func TestWriteFileKeepsPermissionsAndLinks(t *testing.T) {
	t.Chdir(t.TempDir())
	must(t, WriteFile("file", []byte("the first")))
	wantFile(t, "file", "the first", 0o600)
	must(t, os.Chmod("file", 0o640))
	must(t, os.Symlink("file", "link"))
	must(t, WriteFile("link", []byte("next")))
	wantFile(t, "file", "next", 0o640)
	must(t, CopyFile("link", "copy"))
	wantFile(t, "copy", "next", 0o600)
}

func TestAFailedCopyLeavesNoTrace(t *testing.T) {
	t.Chdir(t.TempDir())
	must(t, WriteFile("file", []byte("old")))
	for _, from := range []string{"missing", "."} {
		if CopyFile(from, "file") == nil {
			t.Errorf("copied %s", from)
		}
	}
	wantFile(t, "file", "old", 0o600)
	if entries, _ := os.ReadDir("."); len(entries) != 1 {
		t.Errorf("left behind: %v", entries)
	}
}

func TestDirectories(t *testing.T) {
	t.Chdir(t.TempDir())
	must(t, Mkdir("a/b"))
	must(t, Mkdir("a/b"))
	if info, err := os.Stat("a"); err != nil || info.Mode().Perm() != 0o700 {
		t.Errorf("the parent is not private: %v, %v", info, err)
	}
	must(t, WriteFile("a/b/file", []byte("kept")))
	if Mkdir("a/b/file") == nil {
		t.Error("took a file for a directory")
	}
	must(t, Rename("a", "c"))
	must(t, os.Symlink("c", "link"))
	must(t, Remove("link"))
	wantFile(t, "c/b/file", "kept", 0o600)
	must(t, Remove("c"))
	must(t, Remove("c/b"))
	if entries, _ := os.ReadDir("."); len(entries) != 0 {
		t.Errorf("left behind: %v", entries)
	}
}

func TestAFailureNamesTheFileAndNotItsDraft(t *testing.T) {
	t.Chdir(t.TempDir())
	if err := WriteFile("missing/file", nil); err == nil || err.Error() != "open missing/file: no such file or directory" {
		t.Errorf("got %v", err)
	}
}
