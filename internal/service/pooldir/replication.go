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

// Replications returns the destinations, the one that was used last at the end.
func (d Dir) Replications() ([]Replication, error) {
	all := []Replication{}
	text, err := statefile.Read(string(d), filepath.Join(replicationName, outcomesName))
	if errors.Is(err, fs.ErrNotExist) {
		return all, nil
	}
	if err == nil {
		err = json.Unmarshal(text, &all)
	}
	return all, err
}

// RecordReplication notes the end of a run. failure is nil for a success.
func (d Dir) RecordReplication(to Destination, ended time.Time, failure error) error {
	return d.changeReplication(to, func(r Replication, _ bool) ([]Replication, error) {
		if r.Failing = failure != nil; r.Failing {
			message := failure.Error()
			r.LastError, r.LastErrorTime = message[:min(len(message), maxErrorBytes)], &ended
		} else {
			r.LastSuccess = &ended
		}
		return []Replication{r}, nil
	})
}

// ForgetReplication drops a destination, or returns fs.ErrNotExist.
func (d Dir) ForgetReplication(to Destination) error {
	return d.changeReplication(to, func(_ Replication, known bool) ([]Replication, error) {
		if !known {
			return nil, fs.ErrNotExist
		}
		return nil, nil
	})
}

// changeReplication replaces a destination's entry with those that change returns.
func (d Dir) changeReplication(to Destination, change func(old Replication, known bool) ([]Replication, error)) error {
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
	all, _ := d.Replications()                         // a file that cannot be read is begun anew
	to.Place = strings.ToValidUTF8(to.Place, "\ufffd") // as it would come back from JSON
	old := Replication{Destination: to}
	i := slices.IndexFunc(all, func(r Replication) bool { return r.Destination == to })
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
