package main

import (
	"context"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"dedupvol/internal/host/attach"
	"dedupvol/internal/service/control"
)

// completeArgument, followed by the words up to the cursor, prints the ways to
// finish the last. With none, the scripts below offer file names.
const completeArgument = "__complete"

const completionTimeout = time.Second

const bashCompletion = `# bash completion for dedupvol
_dedupvol() {
	local line=${COMP_LINE:0:COMP_POINT} words
	read -ra words <<<"$line"
	[[ $line == *[[:space:]] ]] && words+=("")
	# Bash breaks words at : and =, and replaces only the last piece.
	local word=${words[-1]}
	local kept=${word%"$2"}
	mapfile -t COMPREPLY < <("$1" __complete "${words[@]:1}" 2>/dev/null)
	COMPREPLY=("${COMPREPLY[@]#"$kept"}")
}
complete -o default -F _dedupvol dedupvol
`

const zshCompletion = `#compdef dedupvol
_dedupvol() {
	local -a choices
	choices=(${(f)"$(${words[1]} __complete "${(@)words[2,CURRENT]}" 2>/dev/null)"})
	if (( $#choices )); then compadd -a choices; else _files; fi
}
if [[ $funcstack[1] == _dedupvol ]]; then _dedupvol "$@"; else compdef _dedupvol dedupvol; fi
`

const fishCompletion = `# fish completion for dedupvol
function __dedupvol_complete
	set -l words (commandline -opc)
	set -l word (commandline -ct)
	set -l program $words[1]
	set -e words[1]
	set -l choices ($program __complete $words "$word" 2>/dev/null)
	if set -q choices[1]
		printf '%s\n' $choices
	else
		__fish_complete_path "$word"
	end
end
complete -c dedupvol -f -a '(__dedupvol_complete)'
`

func completionCommand() *command {
	return &command{
		name: "completion", args: "SHELL", summary: "Print the completion script for bash, zsh or fish", poolless: true,
		about:    "It completes commands, flags, and, while a server runs, the names of volumes, snapshots and devices.",
		examples: []string{"source <(dedupvol completion bash)", "dedupvol completion fish > ~/.config/fish/completions/dedupvol.fish"},
		run: func(in *invocation) error {
			script := map[string]string{"bash": bashCompletion, "zsh": zshCompletion, "fish": fishCompletion}[in.args[0]]
			if script == "" {
				return usagef("there is no completion for %q: choose bash, zsh or fish", in.args[0])
			}
			_, err := io.WriteString(in.stdout, script)
			return err
		},
	}
}

func complete(ctx context.Context, p process, root *command, words []string) error {
	if len(words) == 0 {
		words = []string{""}
	}
	word := words[len(words)-1]
	line, _ := root.parse(words[:len(words)-1]) // an unfinished line is no error
	var choices []string
	switch c := line.command; {
	case strings.HasPrefix(word, "-"):
		choices = c.flagNames()
	case line.open != nil:
		choices = line.values(ctx, p, flagPlaceholder(line.open))
	case len(c.children) > 0:
		choices = c.childNames()
	default:
		choices = line.values(ctx, p, c.placeholder(len(line.args)))
	}
	for _, choice := range choices {
		if strings.HasPrefix(choice, word) {
			fmt.Fprintln(p.stdout, choice)
		}
	}
	return nil
}

// values lists what a placeholder may stand for. Errors only leave it shorter.
func (line commandLine) values(ctx context.Context, p process, placeholder string) []string {
	fixed := map[string][]string{
		"SHELL": {"bash", "zsh", "fish"}, "METHOD": compressionMethods(), "LEVEL": {"debug", "info", "warn", "error"},
	}
	if values, ok := fixed[placeholder]; ok {
		return values
	}
	dir, _ := line.poolDir(p)
	client := &control.Client{Dir: dir, ServerOnly: true} // opening a pool takes long, locks others out, and may write to it
	ctx, cancel := context.WithTimeout(ctx, completionTimeout)
	defer cancel()
	var names []string
	if placeholder == "DEVICE" {
		devices, _ := control.ListDevices.Call(ctx, client, control.None{}, nil)
		for _, d := range devices {
			names = append(names, d.Name)
		}
	}
	if slices.Contains([]string{"VOLUME", "DEVICE_OR_VOLUME"}, placeholder) || strings.HasPrefix(placeholder, "VOLUME[") {
		volumes, _ := control.ListVolumes.Call(ctx, client, control.None{}, nil)
		for _, v := range volumes {
			names = append(names, v.Name)
		}
	}
	if strings.Contains(placeholder, "@") && placeholder != "VOLUME[@NAME]" {
		snapshots, _ := control.ListSnapshots.Call(ctx, client, control.Export{}, nil)
		for _, s := range snapshots {
			names = append(names, snapshotExport(s).String())
		}
	}
	// The shell inserts these unquoted, and the server may be another user's.
	return slices.DeleteFunc(names, func(name string) bool { return attach.CheckExportName(name) != nil })
}
