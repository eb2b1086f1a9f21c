// Package sendlog remembers what was sent to each target, since an NBD export has
// no place for such a note. It keeps one small file for each URI.
//
// A record is never taken as proof, for or against: others can write to a target,
// and a URI can come to lead elsewhere. It only gives the next send doubts, which
// that settles by reading the target. So the records can be deleted at any time.
package sendlog

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"dedupvol/internal/service/control"
)

const (
	dirName = "sent"
	// maxRecords bounds the directory when every send has a new URI, as through a tunnel.
	maxRecords   = 1000
	maxLandmarks = 256
)

// ErrBusy means that another send to the same URI is under way.
var ErrBusy = errors.New("another send to it is under way")

// record is what a target holds, as far as the sends to it can tell.
type record struct {
	Volume    string   `json:"volume"`
	IDs       []string `json:"ids"` // it holds one of these snapshots, or a mixture of them
	Anything  bool     `json:"anything"`
	Landmarks []int64  `json:"landmarks"` // oldest first
}

// Log is the record of one target. While it is open no other send can open it.
type Log struct {
	file   *os.File
	record record
}

// Open opens the record of uri in a pool directory.
func Open(poolDir, uri string) (*Log, error) {
	dir := filepath.Join(poolDir, dirName)
	if err := os.Mkdir(dir, 0o700); err == nil {
		giveToParentsOwner(dir)
	} else if !errors.Is(err, fs.ErrExist) {
		return nil, err
	}
	path := filepath.Join(dir, fmt.Sprintf("%x", sha256.Sum256([]byte(uri))))
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	if err == nil {
		giveToParentsOwner(path)
		forgetOldest(dir)
	} else if errors.Is(err, fs.ErrExist) {
		file, err = os.OpenFile(path, os.O_RDWR|syscall.O_NOFOLLOW, 0)
	}
	if err != nil {
		return nil, err
	}
	if err := syscall.Flock(int(file.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); errors.Is(err, syscall.EWOULDBLOCK) {
		file.Close()
		return nil, ErrBusy
	}
	return &Log{file: file, record: decode(io.ReadAll(file))}, nil
}

// giveToParentsOwner keeps a send under sudo from locking the pool's owner out. It
// fails for all but root, who alone needs it.
func giveToParentsOwner(path string) {
	var parent syscall.Stat_t
	if syscall.Stat(filepath.Dir(path), &parent) == nil {
		_ = os.Lchown(path, int(parent.Uid), int(parent.Gid))
	}
}

func forgetOldest(dir string) {
	entries, _ := os.ReadDir(dir)
	if len(entries) <= maxRecords {
		return
	}
	var infos []fs.FileInfo
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil {
			infos = append(infos, info)
		}
	}
	slices.SortFunc(infos, func(a, b fs.FileInfo) int { return a.ModTime().Compare(b.ModTime()) })
	for _, info := range infos[:max(0, len(infos)-maxRecords)] {
		os.Remove(filepath.Join(dir, info.Name()))
	}
}

// decode takes a record that cannot be read to mean that anything may have been sent.
func decode(text []byte, readErr error) (r record) {
	if readErr != nil || len(text) > 0 && json.Unmarshal(text, &r) != nil {
		return record{Anything: true}
	}
	return r
}

// Close lets other sends to the target begin.
func (l *Log) Close() error { return l.file.Close() }

// Doubts returns the reasons to think that the target does not hold base.
func (l *Log) Doubts(base control.Identity) control.Doubts {
	doubts := control.Doubts{IDs: l.record.IDs, Anything: l.record.Anything, Landmarks: slices.Clone(l.record.Landmarks)}
	if len(doubts.IDs) > 0 || doubts.Anything {
		return doubts
	}
	// A new URI may be another name for any target that this volume was sent to. If
	// one of those has the base, it is most likely that one.
	dir := filepath.Dir(l.file.Name())
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		other := decode(os.ReadFile(filepath.Join(dir, entry.Name())))
		if !other.Anything && slices.Equal(other.IDs, []string{base.ID}) {
			return control.Doubts{Landmarks: slices.Concat(other.Landmarks, l.record.Landmarks)}
		}
		if other.Volume == base.Volume {
			doubts.IDs, doubts.Anything = append(doubts.IDs, other.IDs...), doubts.Anything || other.Anything
		}
	}
	slices.Sort(doubts.IDs)
	doubts.IDs = slices.Compact(doubts.IDs)
	return doubts
}

// Writing records that the target is about to become a mixture of base and next.
// For a full send base is zero, and the other part of the mixture is unknown.
func (l *Log) Writing(base, next control.Identity, landmarks []int64) error {
	l.record.Volume, l.record.IDs, l.record.Anything = next.Volume, []string{next.ID}, base.ID == ""
	if base.ID != "" {
		l.record.IDs = append(l.record.IDs, base.ID)
	}
	return l.save(landmarks...)
}

// Written records that the target holds snapshot.
func (l *Log) Written(snapshot control.Identity) error {
	l.record.IDs, l.record.Anything = []string{snapshot.ID}, false
	return l.save()
}

// Refused records where the target proved not to hold a base, so that every later
// send looks there.
func (l *Log) Refused(offset int64) error { return l.save(offset) }

// Wrong records that the target proved not to hold what had just been sent.
func (l *Log) Wrong(offset int64) error {
	l.record.Anything = true
	return l.save(offset)
}

// save writes in place, to keep the lock. A crash can tear the record, which then
// cannot be decoded.
func (l *Log) save(landmarks ...int64) error {
	r := &l.record
	r.Landmarks = append(slices.DeleteFunc(r.Landmarks, func(old int64) bool { return slices.Contains(landmarks, old) }), landmarks...)
	r.Landmarks = r.Landmarks[max(0, len(r.Landmarks)-maxLandmarks):]
	text, err := json.Marshal(r)
	if err != nil {
		return err
	}
	if _, err := l.file.WriteAt(text, 0); err != nil {
		return err
	}
	return errors.Join(l.file.Truncate(int64(len(text))), l.file.Sync())
}
