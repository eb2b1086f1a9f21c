package main

import (
	"strings"
	"testing"
)

func TestAttachGivesAdvice(t *testing.T) {
	r := newPool(t)
	r.ok("volume", "create", "home", "--size", "1M")
	r.fails(exitFailed, `did you mean "home"`, "attach", "hmoe")
	if routes := otherRoutes(r.uri("home@s"), true); !strings.Contains(routes, "nbdfuse --readonly mnt/disk '"+r.uri("home@s")+"'") {
		t.Errorf("the other routes are %q", routes)
	}
}
