package nbdclient

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/url"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"dedupvol/internal/nbd"
)

const (
	// defaultTimeout leaves room for a flush of a large cache to slow disks.
	defaultTimeout = 2 * time.Minute
	// defaultQuarantine is for TCP. A Unix socket has none, since nothing lies between
	// it and its server.
	defaultQuarantine  = 30 * time.Second
	maxQuarantine      = 10 * time.Minute
	maxSocketPathBytes = 107
)

// target is a parsed URI.
type target struct {
	network, address string
	export           string
	timeout          time.Duration
	quarantine       time.Duration

	tls          bool
	certificates string
	hostname     string
	skipVerify   bool
}

// Identity returns a string that is equal for URIs which plainly name the same
// export. It does not connect, and so cannot see through a host's other names.
func Identity(uri string) (string, error) {
	t, err := parseURI(uri)
	if err != nil {
		return "", err
	}
	if t.network == "unix" && !strings.HasPrefix(t.address, "@") {
		if absolute, err := filepath.Abs(t.address); err == nil {
			t.address = absolute
		}
		if resolved, err := filepath.EvalSymlinks(t.address); err == nil {
			t.address = resolved
		}
	}
	return fmt.Sprintf("%s %q %q", t.network, t.address, t.export), nil
}

func parseURI(uri string) (target, error) {
	t := target{timeout: defaultTimeout}
	if err := t.parse(uri); err != nil {
		return target{}, fmt.Errorf("bad NBD URI %q: %w", uri, err)
	}
	return t, nil
}

func (t *target) parse(uri string) error {
	u, err := url.Parse(uri)
	if err != nil {
		return errors.Unwrap(err)
	}
	switch u.Scheme {
	case "nbd", "nbds":
		t.network, t.quarantine = "tcp", defaultQuarantine
	case "nbd+unix", "nbds+unix":
		t.network = "unix"
	default:
		return errors.New("the scheme must be nbd, nbds, nbd+unix or nbds+unix")
	}
	t.tls = strings.HasPrefix(u.Scheme, "nbds")
	t.export = strings.TrimPrefix(u.Path, "/")
	t.hostname = cmp.Or(u.Hostname(), "localhost")
	// url.ParseQuery would turn a plus sign in a path into a space.
	for pair := range strings.FieldsFuncSeq(u.RawQuery, func(r rune) bool { return r == '&' }) {
		key, escaped, _ := strings.Cut(pair, "=")
		value, err := url.PathUnescape(escaped)
		if err == nil {
			err = t.set(key, value)
		}
		if err != nil {
			return fmt.Errorf("parameter %q: %w", key, err)
		}
	}
	switch {
	case u.Opaque != "":
		return fmt.Errorf("it must begin with %s://", u.Scheme)
	case strings.Contains(uri, "#"):
		return errors.New("write # as %23")
	case u.User != nil:
		return errors.New("user names are not supported; use a client certificate")
	case len(t.export) > nbd.MaxStringBytes || strings.ContainsRune(t.export, 0):
		return fmt.Errorf("an export name has at most %d bytes, and no NUL", nbd.MaxStringBytes)
	case t.network == "unix" && (t.address == "" || u.Host != "" && !t.tls):
		return fmt.Errorf("write it as %s:///EXPORT?socket=PATH", u.Scheme)
	case t.network == "tcp" && u.Hostname() == "":
		return fmt.Errorf("write it as %s://HOST[:PORT]/EXPORT", u.Scheme)
	case t.network == "tcp":
		t.address = net.JoinHostPort(strings.ToLower(u.Hostname()), cmp.Or(u.Port(), nbd.Port))
	}
	return nil
}

func (t *target) set(key, value string) (err error) {
	if strings.HasPrefix(key, "tls-") && !t.tls {
		return errors.New("TLS needs the scheme nbds or nbds+unix")
	}
	switch key {
	case "socket":
		return t.setSocket(value)
	case "tls-certificates":
		t.certificates = value
	case "tls-hostname":
		t.hostname = value
	case "tls-verify-peer":
		verify, err := strconv.ParseBool(value)
		if err != nil {
			return errors.New("it must be 0 or 1")
		}
		t.skipVerify = !verify
	case "tls-type":
		if value != "x509" {
			return errors.New("only x509 is supported")
		}
	case "x-timeout":
		if t.timeout, err = time.ParseDuration(value); err != nil || t.timeout <= 0 {
			return errors.New("it must be a positive time such as 30s")
		}
	case "x-quarantine":
		if t.quarantine, err = time.ParseDuration(value); err != nil || t.quarantine < 0 || t.quarantine > maxQuarantine {
			return errors.New("it must be a time from 0s to 10m")
		}
	default:
		return errors.New("not one of socket, tls-certificates, tls-hostname, tls-type, tls-verify-peer, x-timeout and x-quarantine")
	}
	return nil
}

func (t *target) setSocket(path string) error {
	if t.network != "unix" {
		return errors.New("a socket needs the scheme nbd+unix or nbds+unix")
	}
	if len(path) > maxSocketPathBytes {
		return fmt.Errorf("a socket's path has at most %d bytes", maxSocketPathBytes)
	}
	// Package net marks an abstract socket with @, and a URI does so with NUL.
	if name, abstract := strings.CutPrefix(path, "\x00"); abstract {
		path = "@" + name
	} else if strings.HasPrefix(path, "@") {
		path = "./" + path
	}
	t.address = path
	return nil
}
