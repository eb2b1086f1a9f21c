package image

import (
	"bytes"
	"context"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"

	"dedupvol/internal/pool"
	"dedupvol/internal/service/pooldir"
	"dedupvol/nbdserver"
)

// qemuInfo is the part of `qemu-img info` that matters here.
type qemuInfo struct {
	VirtualSize int64  `json:"virtual-size"`
	BackingFile string `json:"backing-filename"`
	Specific    struct {
		Data struct {
			DataFile string `json:"data-file"`
			Extents  []struct{ Filename string }
		}
	} `json:"format-specific"`
}

func openConverted(ctx context.Context, path, format string, head []byte, followBacking bool) (*Input, error) {
	if _, err := exec.LookPath("qemu-img"); err != nil {
		return nil, fmt.Errorf("%s is a %s image, and converting it needs qemu-img: install that (Debian: qemu-utils)%s", path, format, orRaw)
	}
	path, err := pooldir.Absolute(path) // or qemu-img could read a protocol into the name
	if err != nil {
		return nil, err
	}
	// An image from a stranger can name any file of this host as a part of itself.
	errOtherFiles := func(which string) error {
		return fmt.Errorf("%s takes data from %s: if you trust the image, allow that with --follow-backing", path, which)
	}
	if which := partsInHeader(format, head); which != "" && !followBacking {
		return nil, errOtherFiles(which)
	}
	output, err := runQEMU(ctx, "info", "--output=json", "-f", format, path)
	if err != nil {
		return nil, err
	}
	var info qemuInfo
	if err := json.Unmarshal(output, &info); err != nil {
		return nil, fmt.Errorf("reading what qemu-img says of %s: %w", path, err)
	}
	others := []string{info.BackingFile, info.Specific.Data.DataFile}
	for _, extent := range info.Specific.Data.Extents {
		others = append(others, extent.Filename)
	}
	for _, other := range others {
		if other != "" && other != path && !followBacking {
			return nil, errOtherFiles(fmt.Sprintf("the backing file %q", other))
		}
	}
	if info.VirtualSize <= 0 {
		return nil, errEmpty(path)
	}
	return &Input{Format: format, copy: func(ctx context.Context, write WriteFunc, progress pool.Progress) (int64, error) {
		return info.VirtualSize, convert(ctx, path, format, &relay{size: info.VirtualSize, write: write, progress: progress})
	}}, nil
}

// partsInHeader finds the other files that even `qemu-img info` would open.
func partsInHeader(format string, head []byte) string {
	const qcow2ExternalData = 1 << 2 // among the incompatible features, a u64 at 72 from version 3 on
	switch {
	case format == "qcow2" && len(head) >= 80 && binary.BigEndian.Uint32(head[4:]) >= 3 &&
		binary.BigEndian.Uint64(head[72:])&qcow2ExternalData != 0:
		return "an external data file"
	case format == "vmdk" && !bytes.HasPrefix(head, []byte("KDMV")) && !bytes.HasPrefix(head, []byte("COWD")):
		return "the extent files that it lists"
	}
	return ""
}

func runQEMU(ctx context.Context, arguments ...string) ([]byte, error) {
	output, err := exec.CommandContext(ctx, "qemu-img", arguments...).Output()
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	if exit, failed := errors.AsType[*exec.ExitError](err); failed {
		return nil, fmt.Errorf("converting the image failed (%w): %s", err, strings.TrimSpace(string(exit.Stderr)))
	}
	return output, err
}

// convert has qemu-img write to an NBD export of this process, so the raw image
// never needs room of its own.
func convert(ctx context.Context, path, format string, target *relay) error {
	dir, err := os.MkdirTemp("", "dedupvol")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	socket := filepath.Join(dir, "s")
	if pooldir.CheckSocketPath(socket) != nil {
		return errors.New("$TMPDIR is too long a path to hold a socket: set it to /tmp")
	}
	listener, err := pooldir.Listen(socket)
	if err != nil {
		return err
	}
	server := nbdserver.New(target, nbdserver.Options{})
	served := make(chan error, 1)
	go func() { served <- server.Serve(listener, nil) }()
	_, err = runQEMU(ctx, "convert", "-n", "--target-is-zero", "-f", format, "-O", Raw, path, pooldir.SocketURI(socket, "", false))
	err = errors.Join(err, server.Shutdown(ctx), <-served)
	if target.err != nil {
		return target.err
	}
	if err == nil {
		target.progress(target.size, target.size)
	}
	return err
}

// relay is a write-only export that starts out as zeroes.
type relay struct {
	size     int64
	write    WriteFunc
	progress pool.Progress

	mu  sync.Mutex
	err error
}

func (r *relay) List() ([]string, error)               { return []string{""}, nil }
func (r *relay) Open(string) (nbdserver.Export, error) { return r, nil }
func (r *relay) Size() (int64, error)                  { return r.size, nil }
func (r *relay) Sync() error                           { return nil }

func (r *relay) ReadAt([]byte, int64) (int, error) { return 0, errors.ErrUnsupported }

func (r *relay) WriteAt(p []byte, off int64) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.err == nil {
		r.err = r.write(p, off)
		r.progress(off+int64(len(p)), r.size)
	}
	return len(p), r.err
}
