package driver

import (
	"context"
	"encoding/json"
	"fmt"
	"strings"
)

// Adopt makes a volume of the pool the driver's, as its operator asks after a restore, and returns
// its volume ID. It changes only the note, and may run beside a driver.
func Adopt(ctx context.Context, pool Pool, volume string) (string, error) {
	findings, err := pool.Find(ctx, volume)
	if err != nil {
		return "", err
	}
	if len(findings.Volumes) == 0 {
		return "", fmt.Errorf("the pool has no volume %q", volume)
	}
	v := findings.Volumes[0]
	if v.Replica {
		return "", fmt.Errorf("%s is a replica: first run `dedupvol volume promote %[1]s`", v.Name)
	}
	if o, own := recognise(findings.PoolID, v); own && o.note.Kind == volumeKind {
		return o.handle.String(), nil
	}
	h := handle{volumeKind, findings.PoolID, poolName(v.Name)}
	name := strings.TrimPrefix(v.Name, volumeKind.prefix())
	if name == "" || volumeKind.nameInPool(name) != h.name {
		return "", fmt.Errorf("%s is no name for a volume of the driver: first run `dedupvol volume rename %[1]s %sNAME`, "+
			"where NAME is at most %d letters, digits, dots, dashes and underscores", v.Name, volumeKind.prefix(), maxPlainBytes)
	}
	var old note // a volume that was renamed still has its note
	if v.Note != "" && (json.Unmarshal([]byte(v.Note), &old) != nil || old.Driver != Name) {
		return "", fmt.Errorf("%s belongs to another program, whose note is %q: adopt a clone of it", v.Name, v.Note)
	}
	// Formatting is not carried over, because the operator says that the content has worth.
	n := note{Driver: Name, Kind: volumeKind, Name: name, Revision: old.Revision + 1}
	return h.String(), pool.ReplaceNote(ctx, v, n.String())
}
