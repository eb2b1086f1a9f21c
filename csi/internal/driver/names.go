package driver

import (
	"crypto/sha256"
	"fmt"
	"regexp"
	"strings"
	"unicode"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// kind tells a CSI volume from a CSI snapshot. In the pool both are volumes.
type kind string

const (
	volumeKind   kind = "volume"
	snapshotKind kind = "snapshot"
)

// prefix begins the names in the pool. Neither begins the other, so the kinds cannot collide.
func (k kind) prefix() string {
	if k == snapshotKind {
		return "csisnap-"
	}
	return "csi-"
}

// poolName is a volume's name in the pool.
type poolName string

const (
	// maxStringBytes is CSI's limit for names and IDs.
	maxStringBytes = 128
	// maxPlainBytes leaves room in an ID for the pool's ID and the prefix.
	maxPlainBytes = 80
)

var (
	notPlain = regexp.MustCompile(`[^A-Za-z0-9_.-]`)
	// An ID is POOL_ID/NAME, so a call that reaches the wrong pool is not taken for one on a volume that is gone.
	idSyntax = regexp.MustCompile(`^([0-9a-f-]+)/([A-Za-z0-9_.+-]+)$`)
)

// nameInPool turns the orchestrator's name into one that a pool takes. A plain name stays
// readable. Any other gets a hash, after a plus sign that no plain name has.
func (k kind) nameInPool(name string) poolName {
	plain := notPlain.ReplaceAllString(name, "_")
	if plain != name || len(name) > maxPlainBytes {
		sum := sha256.Sum256([]byte(name))
		plain = fmt.Sprintf("%.40s+%x", plain, sum[:16])
	}
	return poolName(k.prefix() + plain)
}

// checkName refuses what CSI does not allow as a name.
func checkName(name string) error {
	banned := func(r rune) bool { return unicode.IsControl(r) && !strings.ContainsRune("\t\n\r", r) }
	switch {
	case name == "":
		return missing("name")
	case len(name) > maxStringBytes:
		return status.Errorf(codes.InvalidArgument, "the name has %d bytes, and the limit is %d", len(name), maxStringBytes)
	case strings.ContainsFunc(name, banned):
		return status.Errorf(codes.InvalidArgument, "the name %q has a control character", name)
	}
	return nil
}

// handle is a volume ID or a snapshot ID, taken apart.
type handle struct {
	kind   kind
	poolID string
	name   poolName
}

func (h handle) String() string { return h.poolID + "/" + string(h.name) }

// parse reads an ID. One that the driver cannot have given out is not found.
func (k kind) parse(id string) (handle, error) {
	if id == "" {
		return handle{}, missing(string(k) + " ID")
	}
	parts := idSyntax.FindStringSubmatch(id)
	if parts == nil || len(id) > maxStringBytes || !strings.HasPrefix(parts[2], k.prefix()) {
		return handle{}, status.Errorf(codes.NotFound, "there is no %s %q", k, id)
	}
	return handle{k, parts[1], poolName(parts[2])}, nil
}
