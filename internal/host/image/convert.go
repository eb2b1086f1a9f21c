package image

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"dedupvol/internal/fault"
	"dedupvol/internal/host/hostpath"
	"dedupvol/internal/pool"
	"dedupvol/nbdserver"
)

// qemuInfo is the part of `qemu-img info` that matters here.
type qemuInfo struct {
	Filename     string
	Format       string
	VirtualSize  int64  `json:"virtual-size"`
	ClusterBytes int64  `json:"cluster-size"`
	BackingFile  string `json:"backing-filename"`
	Encrypted    bool
	Snapshots    []struct{ Name string }
	Specific     struct {
		Data struct {
			DataFile  string `json:"data-file"`
			Corrupt   bool
			ParentCID *uint32 `json:"parent-cid"`
			Extents   []struct{ Filename string }
		}
	} `json:"format-specific"`
}

func (in *Input) checkQEMU() error {
	if _, err := exec.LookPath("qemu-img"); err != nil {
		return fmt.Errorf("%s is a %s image, and converting it needs qemu-img: install that (Debian: qemu-utils)%s", in.contentName(), in.Format, orRaw)
	}
	return nil
}

// prepareConversion checks that an image and all its parts are whole, and returns the way to copy it.
func (in *Input) prepareConversion(ctx context.Context, f imageFile) (copyFunc, error) {
	if err := in.checkQEMU(); err != nil {
		return nil, err
	}
	path, err := hostpath.Absolute(in.name) // or qemu-img could read a protocol into the name
	if len(in.Compressions) > 0 || namesDescriptor(path) {
		path, err = f.handle, nil
	}
	if err != nil {
		return nil, err
	}
	chain, err := in.describeChain(ctx, f, path)
	if err != nil {
		return nil, err
	}
	for i, info := range chain {
		if i > 0 {
			if f, err = in.openPart(info.Filename); errors.Is(err, errNotAFile) {
				continue
			}
		}
		if err == nil {
			err = in.checkWhole(ctx, f, info)
		}
		if err != nil {
			return nil, err
		}
		if i > 0 && info.Format == Raw && f.size < chain[i-1].VirtualSize {
			in.Warnings = append(in.Warnings, fmt.Sprintf("the backing file %s has only %s of the disk's %s: unless the disk was grown, that file is cut short",
				f.name, fault.Size(f.size), fault.Size(chain[i-1].VirtualSize)))
		}
	}
	for _, snapshot := range chain[0].Snapshots {
		in.Warnings = append(in.Warnings, fmt.Sprintf("the image's own snapshot %q was not imported: keep the image if you need it", snapshot.Name))
	}
	size := chain[0].VirtualSize
	if size <= 0 {
		return nil, errEmpty(f.name)
	}
	return func(ctx context.Context, write WriteFunc, progress pool.Progress) (int64, error) {
		return size, convert(ctx, qemuSource(in.Format, path), &relay{size: size, write: write, progress: progress})
	}, nil
}

// namesDescriptor reports whether a path would mean another file to a child process.
func namesDescriptor(path string) bool {
	return path == "/dev/stdin" || strings.HasPrefix(path, "/dev/fd/") || strings.HasPrefix(path, "/proc/self/fd/")
}

// describeChain returns the image and then its backing files.
func (in *Input) describeChain(ctx context.Context, f imageFile, path string) ([]qemuInfo, error) {
	// An image from a stranger can name any file of this host as a part of itself.
	allow := func(which string) error {
		switch {
		case which != "" && len(in.Compressions) > 0:
			return fmt.Errorf("%s takes data from %s: unpack it beside its other files, and import it with --follow-backing", f.name, which)
		case which != "" && !in.options.FollowBacking:
			return fmt.Errorf("%s takes data from %s: if you trust the image, allow that with --follow-backing", f.name, which)
		}
		return nil
	}
	which, err := partsInHeader(in.Format, f)
	if err = cmp.Or(err, allow(which)); err != nil {
		return nil, err
	}
	info, err := askQEMU[qemuInfo](ctx, f.name, qemuSource(in.Format, path)...)
	if err != nil {
		return nil, err
	}
	others := []string{info.BackingFile, info.Specific.Data.DataFile}
	for _, extent := range info.Specific.Data.Extents {
		others = append(others, extent.Filename)
	}
	for _, other := range others {
		if other != "" && other != path && other != info.Filename {
			if err := allow(fmt.Sprintf("the backing file %q", other)); err != nil {
				return nil, err
			}
		}
	}
	if info.BackingFile == "" {
		return []qemuInfo{info}, nil
	}
	return askQEMU[[]qemuInfo](ctx, f.name, append(qemuSource(in.Format, path), "--backing-chain")...)
}

func askQEMU[Info qemuInfo | []qemuInfo](ctx context.Context, name string, arguments ...string) (info Info, err error) {
	output, err := runQEMU(ctx, append([]string{"info", "--output=json"}, arguments...)...)
	if err == nil {
		err = json.Unmarshal(output, &info)
	}
	if err != nil {
		err = fmt.Errorf("%s cannot be opened, and may be cut short or damaged: %w", name, err)
	}
	return info, err
}

// qemuSource returns the arguments that name an image to qemu-img.
func qemuSource(format, path string) []string {
	if format != "vpc" {
		return []string{"-f", format, path}
	}
	// Left to itself, QEMU sizes the VHDs of most makers by their geometry, which drops their last sectors.
	file := "file.driver=file,file.filename="
	if socket, _ := hostpath.ParseSocketURI(path); socket != "" {
		file, path = "file.driver=nbd,file.server.type=unix,file.server.path=", socket
	} else if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		file = "file.driver=host_device,file.filename="
	}
	return []string{"--image-opts", "driver=vpc,force_size_calc=current_size," + file + strings.ReplaceAll(path, ",", ",,")}
}

// partsInHeader finds the other files that even `qemu-img info` would open.
func partsInHeader(format string, f imageFile) (string, error) {
	switch format {
	case "qcow2":
		head, err := f.read(0, qcow2HeaderBytes)
		if err == nil && qcow2Features(head)&qcow2ExternalData != 0 {
			return "an external data file", nil
		}
		return "", err
	case "vmdk":
		if _, embedded, err := vmdkDescriptor(f); err != nil || embedded {
			return "", err
		}
		return "the extent files that it lists", nil
	}
	return "", nil
}

func runQEMU(ctx context.Context, arguments ...string) ([]byte, error) {
	output, err := exec.CommandContext(ctx, "qemu-img", arguments...).Output()
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	if exit, failed := errors.AsType[*exec.ExitError](err); failed {
		return nil, fmt.Errorf("qemu-img failed (%w): %s", err, strings.TrimSpace(string(exit.Stderr)))
	}
	return output, err
}

// convert has qemu-img write to an NBD export of this process, so the raw image
// never needs room of its own.
func convert(ctx context.Context, source []string, target *relay) error {
	err := withExport(ctx, target, func(socket string) error {
		_, err := runQEMU(ctx, slices.Concat([]string{"convert", "-n", "--target-is-zero", "-O", Raw}, source, []string{hostpath.SocketURI(socket, "", false)})...)
		return err
	})
	if target.err != nil {
		return target.err
	}
	if err == nil {
		target.progress(target.size, target.size)
	}
	return err
}

// withExport serves a backend for the length of a call, on a socket that only this user can reach.
func withExport(ctx context.Context, backend nbdserver.Backend, use func(socket string) error) error {
	dir, err := os.MkdirTemp("", "dedupvol")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	socket := filepath.Join(dir, "s")
	if hostpath.CheckSocket(socket) != nil {
		return errors.New("$TMPDIR is too long a path to hold a socket: set it to /tmp")
	}
	listener, err := hostpath.Listen(socket)
	if err != nil {
		return err
	}
	server := nbdserver.New(backend, nbdserver.Options{})
	served := make(chan error, 1)
	go func() { served <- server.Serve(listener, nil) }()
	err = use(socket)
	return errors.Join(err, server.Shutdown(ctx), <-served)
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
