package pooldir

import (
	"encoding/json"
	"errors"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"dedupvol/internal/store/statefile"
)

const (
	// replicationName is a directory of its own, because it is written without the pool's lock.
	replicationName = "replication"
	outcomesName    = "outcomes.json"

	maxDestinations = 100
	maxErrorBytes   = 2000
)

// Destination is the other side of some replications.
type Destination struct {
	Place string `json:"place"`
	// Direction is "to" for a push, and "from" for a pull.
	Direction string `json:"direction"`
}

// Replication says how the runs with one destination went. What has not happened is nil or empty.
type Replication struct {
	Destination
	LastSuccess   *time.Time `json:"last_success"`
	LastError     string     `json:"last_error"`
	LastErrorTime *time.Time `json:"last_error_time"`
	// Failing says that the latest run failed.
	Failing bool `json:"failing"`
}

// outcome is a Replication as it is stored.
type outcome struct {
	Replication
	// SealedError stands in for LastError, which may name volumes, if the pool is encrypted.
	SealedError []byte `json:"sealed_error,omitempty"`
}

// Replications returns the destinations, the one that was used last at the end.
func (l *Lock) Replications() ([]Replication, error) {
	stored, err := l.outcomes()
	all := []Replication{}
	for _, o := range stored {
		if text, _ := l.unseal(o.SealedError); len(text) > 0 { // another pool's message is of no use
			o.LastError = string(text)
		}
		all = append(all, o.Replication)
	}
	return all, err
}

func (d Dir) outcomes() (all []outcome, _ error) {
	text, err := statefile.Read(string(d), filepath.Join(replicationName, outcomesName))
	if errors.Is(err, fs.ErrNotExist) {
		return all, nil
	}
	if err == nil {
		err = json.Unmarshal(text, &all)
	}
	return all, err
}

// RecordReplication notes the end of a run. failure is nil for a success. seal, which is nil
// for a pool that is not encrypted, leads to Lock.Seal.
func (d Dir) RecordReplication(to Destination, ended time.Time, failure error, seal func(text []byte) ([]byte, error)) error {
	var message string
	var sealed []byte
	if failure != nil {
		message = failure.Error()
		message = message[:min(len(message), maxErrorBytes)]
	}
	if failure != nil && seal != nil {
		sealed, _ = seal([]byte(message)) // without the key, only the failure itself is recorded
		message = "its message could not be kept without the pool's key"
	}
	return d.changeReplication(to, func(r outcome, _ bool) ([]outcome, error) {
		if r.Failing = failure != nil; r.Failing {
			r.LastError, r.SealedError, r.LastErrorTime = message, sealed, &ended
		} else {
			r.LastSuccess = &ended
		}
		return []outcome{r}, nil
	})
}

// ForgetReplication drops a destination, or returns fs.ErrNotExist.
func (d Dir) ForgetReplication(to Destination) error {
	return d.changeReplication(to, func(_ outcome, known bool) ([]outcome, error) {
		if !known {
			return nil, fs.ErrNotExist
		}
		return nil, nil
	})
}

// changeReplication replaces a destination's entry with those that change returns.
func (d Dir) changeReplication(to Destination, change func(old outcome, known bool) ([]outcome, error)) error {
	files, err := d.openReplicationDir()
	if err != nil {
		return err
	}
	defer files.Close()
	lock, err := files.Open(".")
	if err != nil {
		return err
	}
	defer lock.Close()
	files.HandOver(lock)
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX); err != nil {
		return err
	}
	files.RemoveLeftovers()
	all, _ := d.outcomes()                             // a file that cannot be read is begun anew
	to.Place = strings.ToValidUTF8(to.Place, "\ufffd") // as it would come back from JSON
	old := outcome{Replication: Replication{Destination: to}}
	i := slices.IndexFunc(all, func(r outcome) bool { return r.Destination == to })
	if i >= 0 {
		old = all[i]
		all = slices.Delete(all, i, i+1)
	}
	changed, err := change(old, i >= 0)
	if err != nil {
		return err
	}
	all = append(all, changed...)
	text, err := json.Marshal(all[max(0, len(all)-maxDestinations):])
	if err != nil {
		return err
	}
	return files.Replace(outcomesName, text, statefile.Options{})
}

func (d Dir) openReplicationDir() (statefile.Dir, error) {
	files, err := statefile.OpenDir(string(d))
	if err != nil {
		return files, err
	}
	defer files.Close()
	if err := files.Mkdir(replicationName, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return files, err
	}
	root, err := files.OpenRoot(replicationName)
	return statefile.Dir{Root: root, UID: files.UID, GID: files.GID}, err
}
