// Package access holds the rules that say which client may use which volume. It does no
// I/O and takes no lock. Enforcing the rules is up to whoever knows the clients.
//
// Invariants:
//   - A Policy is never changed in place, so a copy of it can be read without a lock.
//   - A Policy with a rule is restricted, and only Open makes it unrestricted again.
package access

import (
	"cmp"
	"fmt"
	"path"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"dedupvol/internal/fault"
	"dedupvol/internal/store/wire"
)

const (
	// maxRules and maxTextBytes bound the part of the manifest that holds the rules.
	maxRules     = 10000
	maxTextBytes = 256
)

// Client names someone to whom volumes can be granted: cert:NAME or user:NAME.
type Client string

// Certificate returns the client that shows a verified certificate with a name.
func Certificate(name string) Client { return Client("cert:" + name) }

// User returns the client that a Unix user is on the Unix socket, by name or by number.
func User(name string) Client { return Client("user:" + name) }

// UserName returns the name or number of a client that is a Unix user.
func (c Client) UserName() (name string, isUser bool) { return strings.CutPrefix(string(c), "user:") }

// Check says why a text cannot name a client.
func (c Client) Check() error {
	kind, name, _ := strings.Cut(string(c), ":")
	switch {
	case kind != "cert" && kind != "user" || name == "":
		return fault.Newf(fault.ErrInvalid, "%q is not a client: write cert:NAME or user:NAME", c)
	case len(c) > maxTextBytes:
		return fault.Newf(fault.ErrInvalid, "a client's name of %d bytes is too long; the limit is %d", len(c), maxTextBytes)
	case !utf8.ValidString(name) || strings.ContainsFunc(name, unicode.IsControl):
		return fault.Newf(fault.ErrInvalid, "the client %q has a character that cannot be printed", c)
	}
	return nil
}

// CheckGlob says why a text cannot select volumes.
func CheckGlob(glob string) error {
	_, malformed := path.Match(glob, "")
	foreign := func(r rune) bool {
		return !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune("_.:+-*?[]^", r)
	}
	switch {
	case len(glob) > maxTextBytes:
		return fault.Newf(fault.ErrInvalid, "a glob of %d bytes is too long; the limit is %d", len(glob), maxTextBytes)
	case strings.Contains(glob, "@"):
		return fault.Newf(fault.ErrInvalid, "%q names snapshots: name their volume, whose rules cover them", glob)
	case glob == "" || malformed != nil || strings.ContainsFunc(glob, foreign):
		return fault.Newf(fault.ErrInvalid, "bad glob %q: write a volume's name, in which *, ?, [a-z] and [^a-z] may stand", glob)
	}
	return nil
}

// Rule grants a client the volumes whose names match a glob, with their snapshots.
type Rule struct {
	Client   Client `json:"client"`
	Glob     string `json:"glob"`
	ReadOnly bool   `json:"read_only"`
	unknown  wire.Unknown
}

func (r *Rule) fields(f *wire.Fields) {
	wire.Text(f, 1, &r.Client)
	wire.Text(f, 2, &r.Glob)
	wire.Flag(f, 3, &r.ReadOnly)
	r.unknown.Keep(f)
}

func compareRules(a, b Rule) int {
	return cmp.Or(cmp.Compare(a.Client, b.Client), cmp.Compare(a.Glob, b.Glob))
}

// Right is what a client may do with a volume. Each includes those before it.
type Right uint8

// The rights.
const (
	None Right = iota
	Read
	Write
)

// Policy is a pool's rules. The zero value lets every client write every volume.
type Policy struct {
	// Restricted says that clients have only what Rules grant, even if there are none.
	Restricted bool
	Rules      []Rule // sorted by client, and then by glob
}

// Right returns the most that any rule gives to any of the names of one client.
func (p Policy) Right(names []Client, volume string) (right Right) {
	if !p.Restricted {
		return Write
	}
	for _, name := range names {
		first, _ := slices.BinarySearchFunc(p.Rules, Rule{Client: name}, compareRules)
		for _, rule := range p.Rules[first:] {
			if rule.Client != name {
				break
			}
			if matches, _ := path.Match(rule.Glob, volume); matches { // Grant has checked the glob
				if right = Read; !rule.ReadOnly {
					return Write
				}
			}
		}
	}
	return right
}

// Grant adds a rule, or replaces the one with the same client and glob.
func (p *Policy) Grant(rule Rule) error {
	if err := cmp.Or(rule.Client.Check(), CheckGlob(rule.Glob)); err != nil {
		return err
	}
	rules := slices.Clone(p.Rules)
	switch i, found := slices.BinarySearchFunc(rules, rule, compareRules); {
	case found:
		rules[i] = rule
	case len(rules) >= maxRules:
		return fault.Newf(fault.ErrInvalid, "a pool holds at most %d rules; let one glob cover several volumes", maxRules)
	default:
		rules = slices.Insert(rules, i, rule)
	}
	p.Restricted, p.Rules = true, rules
	return nil
}

// Revoke removes a client's rule for a glob or, if that is "", all its rules.
func (p *Policy) Revoke(client Client, glob string) (removed []Rule, err error) {
	var kept []Rule
	for _, rule := range p.Rules {
		if rule.Client == client && (glob == "" || rule.Glob == glob) {
			removed = append(removed, rule)
		} else {
			kept = append(kept, rule)
		}
	}
	switch {
	case len(removed) > 0:
		p.Rules = kept
		return removed, nil
	case glob == "":
		return nil, fault.Newf(fault.ErrNotFound, "%s has no rule (see `dedupvol access list`)", client)
	}
	return nil, fault.Newf(fault.ErrNotFound, "%s has no rule with the glob %q (see `dedupvol access list`)", client, glob)
}

// Open lets every client write every volume again. It is refused while there are rules.
func (p *Policy) Open() error {
	if len(p.Rules) > 0 {
		return fault.Newf(fault.ErrExists, "the pool has %d rule(s); remove them with `dedupvol access revoke` first", len(p.Rules))
	}
	p.Restricted = false
	return nil
}

// EncodeRules returns the rules for the manifest, which stores Restricted apart.
func (p Policy) EncodeRules() []byte {
	var w wire.Writer
	for _, rule := range p.Rules {
		w.Fields(rule.fields)
	}
	return w.Data
}

// DecodeRules reads what EncodeRules returned.
func (p *Policy) DecodeRules(r *wire.Reader) error {
	for r.More() {
		var rule Rule
		r.Fields(rule.fields)
		p.Rules = append(p.Rules, rule)
	}
	if !r.Require(slices.IsSortedFunc(p.Rules, compareRules)) {
		return fmt.Errorf("the list of access rules is %w", r.Err())
	}
	return nil
}
