package space

// Purpose says why the log is to grow. It decides how much of the reserves may be used.
type Purpose uint8

// The purposes.
const (
	Writing Purpose = iota
	Trimming
	Deleting
)

// Floor is the number of available segments at which a purpose waits for the cleaner.
func (r *Reserves) Floor(why Purpose) int {
	if why == Writing {
		return LogSegments + r.CleanerSegments
	}
	return LogSegments + r.CleanerSegments/2
}

// Writers wait once so many times StoreLimit is pending. In a pool of both classes a checkpoint
// ends only when the slow devices have it, so writers may get further ahead while there is room.
const usualLead, longLead = 2, 4

// StoreFull reports whether a change must wait for a checkpoint to empty the write
// stores. Trims get only half of them, so that a long trim cannot hold up writes. A
// deletion never waits.
func (a *Accounts) StoreFull(why Purpose) bool {
	r, lead := a.Reserves(), int64(usualLead)
	if r.leadAbove > 0 && a.allocator.Available() > r.leadAbove {
		lead = longLead
	}
	return why != Deleting && a.pending.Load() >= lead*r.StoreLimit || why == Trimming && a.trimmed.Load() >= r.StoreLimit
}

// mayOverdraw reports whether a change may go below its floor once cleaning can free
// nothing. A deletion always may, and a trim may as long as there is room to checkpoint
// its records.
func (a *Accounts) mayOverdraw(why Purpose) bool {
	return why == Deleting || why == Trimming && a.allocator.Available() > 1
}

// AboveFloor reports whether a purpose may take segments without cleaning first.
func (a *Accounts) AboveFloor(why Purpose) bool {
	return a.allocator.Available() > a.Reserves().Floor(why)
}

// HasRoom reports whether the log may grow now. overdraft says that the caller has tried
// cleaning, and that it did not free enough.
func (a *Accounts) HasRoom(why Purpose, overdraft bool) bool {
	return !a.StoreFull(why) && (a.AboveFloor(why) || overdraft && a.mayOverdraw(why))
}

// Low reports whether cleaning should begin, so that writers need not wait for it.
func (a *Accounts) Low() bool {
	r := a.Reserves()
	return a.allocator.Available() <= r.Floor(Writing)+r.CleanerSegments/2
}
