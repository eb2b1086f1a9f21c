package control

import (
	"os/user"
	"strconv"

	"dedupvol/internal/fault"
	"dedupvol/internal/pool"
)

// The operations on access rules.
const (
	ListRules Op[None, Rules]             = "access list"
	Grant     Op[pool.Rule, pool.Rule]    = "access grant"
	Revoke    Op[Revocation, []pool.Rule] = "access revoke"
	// OpenAccess ends the restriction that outlasts the last rule.
	OpenAccess Op[None, Rules] = "access open"
)

// Rules are a pool's access rules.
type Rules struct {
	// Restricted says that clients have only what is granted, even if nothing is.
	Restricted bool        `json:"restricted"`
	Rules      []pool.Rule `json:"rules"`
}

// Revocation selects a client's rule for Glob or, if that is "", all its rules.
type Revocation struct {
	Client pool.Client `json:"client"`
	Glob   string      `json:"glob"`
}

func (s *Service) rules() Rules {
	policy := s.pool.Policy()
	return Rules{policy.Restricted, append([]pool.Rule{}, policy.Rules...)}
}

func (s *Service) registerAccess() {
	handle(s, ListRules, 0, func(*call, None) (Rules, error) { return s.rules(), nil })
	handle(s, Grant, logged, func(_ *call, rule pool.Rule) (pool.Rule, error) {
		if err := checkUserExists(rule.Client); err != nil {
			return rule, err
		}
		defer s.volumesChanged()
		return rule, s.pool.Grant(rule)
	})
	handle(s, Revoke, logged, func(_ *call, r Revocation) ([]pool.Rule, error) {
		defer s.volumesChanged()
		return s.pool.Revoke(r.Client, r.Glob)
	})
	handle(s, OpenAccess, logged, func(*call, None) (Rules, error) {
		defer s.volumesChanged()
		err := s.pool.OpenAccess()
		return s.rules(), err
	})
}

// checkUserExists refuses a Unix user whom the server would never recognise. It knows a
// connection's user by number, and by the first name that /etc/passwd has for that number.
func checkUserExists(client pool.Client) error {
	name, isUser := client.UserName()
	if uid, err := strconv.ParseUint(name, 10, 32); !isUser || err == nil && strconv.FormatUint(uid, 10) == name {
		return nil
	}
	account, err := user.Lookup(name)
	if err != nil {
		return fault.Newf(pool.ErrNotFound, "there is no user %q in /etc/passwd: for one that `getent passwd` finds elsewhere, give its number", name)
	}
	if first, err := user.LookupId(account.Uid); err == nil && first.Username != name {
		return fault.Newf(pool.ErrInvalid, "the user %q is another name for %q: write user:%s", name, first.Username, first.Username)
	}
	return nil
}
