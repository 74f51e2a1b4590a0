package config

import (
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"unicode"
	"unicode/utf8"
)

const minSecretLength = 32

// NewSecret returns 256 random bits as a line for the secret file.
func NewSecret() string {
	var b [32]byte
	_, _ = rand.Read(b[:]) // documented never to fail
	return hex.EncodeToString(b[:])
}

// ReadSecrets returns the secrets in a secret file, one a line, in order.
func ReadSecrets(path string) ([]string, error) {
	text, err := readText(path, checkPrivate)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%w; copy the secret file from another node, or for a new cluster run: (umask 077; pgha secret > %s)", err, path)
	}
	if err != nil {
		return nil, err
	}
	var secrets []string
	for i, line := range strings.Split(text, "\n") {
		line = strings.TrimFunc(line, func(r rune) bool { return unicode.IsSpace(r) || invisible(r) })
		if line == "" {
			continue
		}
		if err := checkSecret(line); err != nil {
			return nil, atLine(path, i+1, err)
		}
		secrets = append(secrets, line)
	}
	if len(secrets) == 0 {
		return nil, fmt.Errorf("%s holds no secret; `pgha secret` prints one", path)
	}
	return secrets, nil
}

func checkSecret(line string) error {
	// A long comment would otherwise become a guessable key to the cluster.
	if strings.HasPrefix(line, "# ") {
		return errors.New("a secret file takes no comments; remove this line")
	}
	if n := utf8.RuneCountInString(line); n < minSecretLength {
		return fmt.Errorf("the secret has %d characters and needs at least %d; `pgha secret` prints one", n, minSecretLength)
	}
	if err := findInvisible(line); err != nil {
		return fmt.Errorf("the secret %w", err)
	}
	return nil
}

// ReadPassword returns the one line of a password file. Spaces are part of the
// password.
func ReadPassword(path string) (string, error) {
	text, err := readText(path, checkPrivate)
	if errors.Is(err, fs.ErrNotExist) {
		return "", fmt.Errorf("%w; create it with the password on one line, and mode 0600", err)
	}
	if err != nil {
		return "", err
	}
	password := strings.TrimRight(text, "\n")
	switch {
	case password == "":
		return "", fmt.Errorf("%s is empty; put the password in it", path)
	case strings.Contains(password, "\n"):
		return "", fmt.Errorf("%s has more than one line; keep only the password in it", path)
	}
	return password, nil
}

// checkPrivate lets the group read, so that root can own a file that the
// agent's user needs.
func checkPrivate(path string, mode fs.FileMode) error {
	var problem string
	switch {
	case mode&0o004 != 0:
		problem = "readable by others"
	case mode&0o002 != 0:
		problem = "writable by others"
	case mode&0o020 != 0:
		problem = "writable by its group"
	default:
		return nil
	}
	return fmt.Errorf("%s is %s (mode %04o); run: chmod 600 %s", path, problem, mode.Perm(), path)
}
