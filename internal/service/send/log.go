package send

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"dedupvol/internal/store/statefile"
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
	IDs       []string `json:"ids"` // one snapshot, or the parts of a mixture with its base last
	Anything  bool     `json:"anything"`
	Landmarks []int64  `json:"landmarks"` // oldest first
}

// unfinished returns the snapshots whose send from base was cut short.
func (r record) unfinished(base string) []string {
	if last := len(r.IDs) - 1; last > 0 && r.IDs[last] == base {
		return r.IDs[:last:last]
	}
	return nil
}

// Log remembers what was sent to one target, since an NBD export has no place for such
// a note. It is a small file in the pool directory, which one send at a time can open.
//
// Others can write to a target, and a URI can come to lead elsewhere. So a record only
// gives the next send doubts, which that settles by reading the target. Records can be
// deleted at any time.
type Log struct {
	dir    statefile.Dir // the pool directory
	file   *os.File
	record record
}

// OpenLog opens the record of uri in a pool directory.
func OpenLog(poolDir, uri string) (*Log, error) {
	dir, err := statefile.OpenDir(poolDir)
	if err != nil {
		return nil, err
	}
	l := &Log{dir: dir}
	if err := l.open(fmt.Sprintf("%x", sha256.Sum256([]byte(uri)))); err != nil {
		return nil, errors.Join(err, dir.Close())
	}
	return l, nil
}

func (l *Log) open(name string) (err error) {
	if err := l.dir.Mkdir(dirName, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	if records, err := l.dir.OpenFile(dirName, syscall.O_DIRECTORY, 0); err == nil {
		l.dir.HandOver(records)
		records.Close()
	}
	if l.file, err = l.dir.OpenRegular(filepath.Join(dirName, name), os.O_RDWR|os.O_CREATE); err != nil {
		return err
	}
	if err := syscall.Flock(int(l.file.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); errors.Is(err, syscall.EWOULDBLOCK) {
		l.file.Close()
		return ErrBusy
	}
	l.record = decode(l.dir.Read(filepath.Join(dirName, name)))
	l.forgetOldest(name)
	return nil
}

// records returns the paths of all records, from the pool directory.
func (l *Log) records() (paths []string) {
	if dir, err := l.dir.OpenFile(dirName, syscall.O_DIRECTORY, 0); err == nil {
		defer dir.Close()
		names, _ := dir.Readdirnames(0) // those that could be read
		for _, name := range slices.Sorted(slices.Values(names)) {
			paths = append(paths, filepath.Join(dirName, name))
		}
	}
	return paths
}

// forgetOldest removes the records beyond maxRecords, but not the one that is open.
func (l *Log) forgetOldest(open string) {
	paths := l.records()
	if len(paths) <= maxRecords {
		return
	}
	var infos []fs.FileInfo
	for _, path := range paths {
		if info, err := l.dir.Lstat(path); err == nil && info.Name() != open {
			infos = append(infos, info)
		}
	}
	slices.SortFunc(infos, func(a, b fs.FileInfo) int { return a.ModTime().Compare(b.ModTime()) })
	for _, info := range infos[:max(0, len(infos)+1-maxRecords)] {
		_ = l.dir.Remove(filepath.Join(dirName, info.Name())) // the next send tries again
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
func (l *Log) Close() error { return errors.Join(l.file.Close(), l.dir.Close()) }

// Doubts returns the reasons to think that the target does not hold a base, which is
// given by its volume's name and its ID.
func (l *Log) Doubts(volume, base string) Doubts {
	doubts := Doubts{IDs: l.record.IDs, Unfinished: l.record.unfinished(base), Anything: l.record.Anything, Landmarks: slices.Clone(l.record.Landmarks)}
	if len(doubts.IDs) > 0 || doubts.Anything {
		return doubts
	}
	// A new URI may be another name for any target that this volume was sent to. If
	// one of those has the base, it is most likely that one.
	for _, path := range l.records() {
		other := decode(l.dir.Read(path))
		if !other.Anything && slices.Equal(other.IDs, []string{base}) {
			return Doubts{Landmarks: slices.Concat(other.Landmarks, l.record.Landmarks)}
		}
		if other.Volume == volume {
			doubts.IDs, doubts.Anything = append(doubts.IDs, other.IDs...), doubts.Anything || other.Anything
			doubts.Unfinished = append(doubts.Unfinished, other.unfinished(base)...)
		}
	}
	slices.Sort(doubts.IDs)
	slices.Sort(doubts.Unfinished)
	doubts.IDs, doubts.Unfinished = slices.Compact(doubts.IDs), slices.Compact(doubts.Unfinished)
	return doubts
}

// Writing records that the target is about to become a mixture of base, next and the
// snapshots that the send mends. For a full send base is "", and the other part of the mixture is unknown.
func (l *Log) Writing(volume, base, next string, m Milestone) error {
	l.record.Volume, l.record.IDs, l.record.Anything = volume, []string{next}, base == ""
	if base != "" {
		l.record.IDs = slices.Concat(l.record.IDs, m.Mending, []string{base})
	}
	return l.save(m.Landmarks...)
}

// Written records that the target holds the snapshot with an ID.
func (l *Log) Written(id string) error {
	l.record.IDs, l.record.Anything = []string{id}, false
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
		// Truncating needs no space. The record cannot be decoded then, so the next send compares everything.
		return errors.Join(err, l.file.Truncate(1), l.file.Sync())
	}
	return errors.Join(l.file.Truncate(int64(len(text))), l.file.Sync())
}
