package attach

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"dedupvol/internal/host/hostpath"
	"dedupvol/internal/store/statefile"
)

// backendPrefix begins the backend string (see driver) of a device that has a keeper.
const backendPrefix = "dedupvol:"

// A ticket's token has two parts, joined by secretSeparator: the record's token, which
// anyone can read in sysfs, and a secret that only root can read.
const secretSeparator = "."

// publicPart returns what a record and the kernel know of a ticket's token.
func publicPart(token string) string {
	public, _, _ := strings.Cut(token, secretSeparator)
	return public
}

// record is what is remembered of an attachment, in a file named after its
// device. One without a token is from a version that had no keepers, or stands
// for a device that another program connected.
type record struct {
	Attachment
	// PID is the kernel's note of who connected the device. Once that differs,
	// someone else has reused the device and the record is void.
	PID        string        `json:"pid"`
	Token      string        `json:"token,omitempty"`
	Continuity string        `json:"continuity,omitempty"`
	ReadOnly   bool          `json:"read_only,omitempty"`
	MaxPause   time.Duration `json:"max_pause_ns,omitempty"`
	// secret has a private file of its own. A device that an earlier release attached has none.
	secret string
}

func (r record) name() string       { return filepath.Base(r.Device) }
func (r record) backend() string    { return backendPrefix + r.Token }
func (r record) secretName() string { return r.Token + ".secret" }

func (r record) ticket() Ticket {
	if r.secret == "" {
		return Ticket{r.ID, r.Token, r.Continuity}
	}
	return Ticket{r.ID, r.Token + secretSeparator + r.secret, r.Continuity}
}

func (r record) index() uint32 {
	index, _ := strconv.ParseUint(strings.TrimPrefix(r.name(), "nbd"), 10, 32)
	return uint32(index)
}

// lostWrites reports whether a pool with this continuity may lack what the
// device has seen. A snapshot is durable, so it never does.
func (r record) lostWrites(continuity string) bool {
	return r.Token != "" && r.Continuity != continuity && !r.Replica && !strings.Contains(r.Export, "@")
}

func (h Host) recordsDir() string { return filepath.Join(h.Run, "dedupvol-attached") }

// holds reports whether the kernel still has the record's connection, dead or alive.
func (h Host) holds(r record) bool {
	backend := h.attribute(r.name(), "backend") // Linux has it from 5.14
	return r.PID == h.connector(r.name()) && (r.Token == "" || backend == "" || backend == r.backend())
}

// recorded returns a device's record. That of a failed device stays valid after
// the kernel has let go, so that detach can say what happened.
func (h Host) recorded(name string) (record, bool) {
	var r record
	text, _ := os.ReadFile(filepath.Join(h.recordsDir(), name))
	if json.Unmarshal(text, &r) == nil && (h.holds(r) || r.Failure != "" && h.connector(name) == "") {
		secret, _ := os.ReadFile(filepath.Join(h.recordsDir(), r.secretName())) // only root needs it
		r.secret = string(secret)
		return r, true
	}
	return record{Attachment: Attachment{Device: filepath.Join(h.Dev, name)}, PID: h.connector(name)}, false
}

// reread returns the present form of a record, unless it has been dropped or replaced.
func (h Host) reread(r record) (record, bool) {
	now, found := h.recorded(r.name())
	return now, found && now.Token == r.Token
}

func (h Host) records() (records []record) {
	for _, name := range h.devices() {
		if r, found := h.recorded(name); found {
			records = append(records, r)
		}
	}
	return records
}

func (h Host) recordsOf(pool string) (records []record) {
	for _, r := range h.records() {
		if hostpath.SameFile(r.Pool, pool) {
			records = append(records, r)
		}
	}
	return records
}

// save is called with the lock held. Anyone may read the record, so that a pool's
// owner can see its devices.
func (h Host) save(r record) error {
	text, err := json.Marshal(r)
	if err == nil && r.secret != "" {
		err = statefile.Replace(h.recordsDir(), r.secretName(), []byte(r.secret), statefile.Options{Volatile: true})
	}
	if err != nil {
		return err
	}
	return statefile.Replace(h.recordsDir(), r.name(), text, statefile.Options{Public: true, Volatile: true})
}

// drop is called with the lock held. A record that stays behind is void once its
// device is disconnected.
func (h Host) drop(r record) {
	os.Remove(filepath.Join(h.recordsDir(), r.name()))
	os.Remove(filepath.Join(h.recordsDir(), r.secretName()))
}

type lockMode int

const (
	waitForLock lockMode = unix.LOCK_EX
	tryLock     lockMode = unix.LOCK_EX | unix.LOCK_NB
)

// lock guards the records and the links. Nobody does I/O on a device while
// holding it.
func (h Host) lock(mode lockMode) (unlock func(), err error) { return h.lockFile("lock", mode) }

func (h Host) lockFile(name string, mode lockMode) (unlock func(), err error) {
	if err := os.MkdirAll(h.recordsDir(), 0o700); err != nil {
		return nil, err
	}
	f, err := os.OpenFile(filepath.Join(h.recordsDir(), name), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(f.Fd()), int(mode)); err != nil {
		f.Close()
		return nil, fmt.Errorf("locking %s: %w", f.Name(), err)
	}
	_ = os.Chmod(h.recordsDir(), 0o755) // only readers without root depend on it
	return func() {
		// Closing alone would leave the lock to a child that is between fork and exec.
		_ = unix.Flock(int(f.Fd()), unix.LOCK_UN)
		f.Close()
	}, nil
}
