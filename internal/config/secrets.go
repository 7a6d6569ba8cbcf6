package config

import (
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"unicode"

	"spoofgate/apps/base"
	"spoofgate/internal/textfile"
)

const (
	minKeyBytes   = 16
	minTokenBytes = 16
	maxPassword   = 80
	maxSecretFile = 4096
)

func readSecret(path string) (string, error) {
	content, err := textfile.Read(path, maxSecretFile)
	if at := (*textfile.Error)(nil); errors.As(err, &at) {
		err = fmt.Errorf("%s is not a text file; make one with `spoofgate keygen`", path)
	}
	return strings.TrimSpace(content), err
}

// ReadKey reads a key file: at least 128 bits in hexadecimal.
func ReadKey(path string) (base.Key, error) {
	content, err := readSecret(path)
	if err != nil {
		return nil, err
	}
	key, err := hex.DecodeString(content)
	if err != nil || len(key) < minKeyBytes {
		return nil, fmt.Errorf("%s does not hold a key of at least %d hexadecimal digits; make one with `spoofgate keygen`", path, 2*minKeyBytes)
	}
	return key, nil
}

// ReadToken reads a token file: one word of printable ASCII.
func ReadToken(path string) (string, error) {
	token, err := readSecret(path)
	if err == nil && (len(token) < minTokenBytes || strings.ContainsFunc(token, func(c rune) bool { return c <= ' ' || c > '~' })) {
		return "", fmt.Errorf("%s does not hold one word of at least %d ASCII characters; make one with `spoofgate keygen --token`", path, minTokenBytes)
	}
	return token, err
}

// path resolves a file name against the folder of the configuration.
func (r *reader) path(name string) string {
	if filepath.IsAbs(name) {
		return name
	}
	return filepath.Join(r.dir, name)
}

// readPassword reads a TCP-MD5 password: one line of up to 80 bytes, as Linux takes it.
func readPassword(path string) (string, error) {
	password, err := readSecret(path)
	if err == nil && (password == "" || len(password) > maxPassword || strings.ContainsFunc(password, unicode.IsControl)) {
		return "", fmt.Errorf("%s does not hold one line of 1 to %d bytes", path, maxPassword)
	}
	return password, err
}

// pasted matches what keygen writes, and PEM.
var pasted = regexp.MustCompile(`^[0-9A-Fa-f]{32,}$|-----BEGIN`)

// file reads the file that n names, and returns its path and content. command
// is the one that makes such a file, or empty.
func file[T any](n node, fallback, command string, read func(string) (T, error)) (path string, content T, ok bool) {
	name := or(n, fallback, text)
	path = n.r.path(name)
	if _, err := os.Stat(path); err != nil && pasted.MatchString(name) {
		n.fail("this looks like the content of a file; give the file's name")
		return "", content, false
	}
	if n.r.secrets == Unread || name == "" {
		return path, content, false
	}
	content, err := read(path)
	switch {
	case errors.Is(err, fs.ErrNotExist) && command == "":
		n.report(n.r.secrets == Optional, "%s does not exist", path)
	case errors.Is(err, fs.ErrNotExist):
		n.report(n.r.secrets == Optional, "%s does not exist; make it with: spoofgate %s %s", path, command, path)
	case errors.Is(err, fs.ErrPermission):
		n.report(n.r.secrets == Optional, "this user may not read %s", path)
	case err != nil:
		n.fail("%v", err)
	}
	return path, content, err == nil
}

// secret is file for what other users should not read.
func secret[T any](n node, fallback, command string, read func(string) (T, error)) (path string, content T) {
	path, content, ok := file(n, fallback, command, read)
	if info, err := os.Stat(path); ok && err == nil && info.Mode()&0o007 != 0 {
		n.warn("every user can read or change %s; run: chmod 600 %s", path, path)
	}
	return path, content
}

// password reads the key password_file, if it is there. Left empty, it must not
// pass for a session without a password.
func password(o object) (path, content string) {
	if _, given := o.values["password_file"]; given {
		return secret(o.need("password_file"), "", "", readPassword)
	}
	return "", ""
}
