package attach

// OwnScope returns the words that, put before a command, run it outside its caller's systemd unit.
// Stopping that unit then neither kills the command nor waits for it. Without systemd it returns nil.
func (h Host) OwnScope() []string {
	if h.UID != 0 || !h.hasSystemd() {
		return nil
	}
	if tool := h.tool("systemd-run"); tool != "" {
		return []string{tool, "--scope", "--quiet", "--collect", "--description=dedupvol attaches or detaches a volume", "--"}
	}
	return nil
}
