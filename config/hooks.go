package config

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"regexp"
	"strings"
	"time"

	"github.com/mattn/go-shellwords"
)

const defaultHookTimeout = 30 * time.Second

// HookName is a key of the [hooks] table that takes a command.
type HookName string

// The hooks, by Patroni's names.
const (
	OnStart      HookName = "on_start"
	OnStop       HookName = "on_stop"
	OnRestart    HookName = "on_restart"
	OnReload     HookName = "on_reload"
	OnRoleChange HookName = "on_role_change"
	PrePromote   HookName = "pre_promote"
	BeforeStop   HookName = "before_stop"

	// everyHook holds hooks.timeout while the file is read.
	everyHook HookName = ""
)

// HookNames lists every hook.
var HookNames = []HookName{OnStart, OnStop, OnRestart, OnReload, OnRoleChange, PrePromote, BeforeStop}

// Hooks is the [hooks] table: the hooks that have a command.
type Hooks map[HookName]Hook

// Hook is an operator's command.
type Hook struct {
	// Command starts with an absolute path, or a name to look for in PATH.
	Command []string
	Timeout time.Duration
}

// Has reports whether a hook is set.
func (h Hooks) Has(name HookName) bool { return len(h[name].Command) > 0 }

func (h *Hooks) keys() []key {
	set := func(name HookName, change func(*Hook, any) error) func(any) error {
		return func(v any) error {
			if *h == nil {
				*h = Hooks{}
			}
			hook := (*h)[name]
			err := change(&hook, v)
			(*h)[name] = hook
			return err
		}
	}
	command := func(hook *Hook, v any) (err error) {
		hook.Command, err = asCommand(v)
		return err
	}
	timeout := func(hook *Hook, v any) (err error) {
		hook.Timeout, err = durationBetween(100*time.Millisecond, time.Hour)(v)
		return err
	}
	keys := []key{{name: "hooks.timeout", set: set(everyHook, timeout)}}
	for _, name := range HookNames {
		keys = append(keys,
			key{name: "hooks." + string(name), set: set(name, command)},
			key{name: "hooks." + string(name) + "_timeout", set: set(name, timeout)})
	}
	return keys
}

func (n *Node) completeHooks() error {
	usual := cmp.Or(n.Hooks[everyHook].Timeout, defaultHookTimeout)
	for name, hook := range n.Hooks {
		if len(hook.Command) == 0 {
			delete(n.Hooks, name)
			continue
		}
		if program := hook.Command[0]; strings.Contains(program, "/") && !filepath.IsAbs(program) {
			hook.Command[0] = filepath.Join(filepath.Dir(n.Path), program)
		}
		hook.Timeout = cmp.Or(hook.Timeout, usual)
		n.Hooks[name] = hook
	}
	return nil
}

var assignment = regexp.MustCompile(`^\w+=`)

// asCommand takes a line or a list of words. An empty one means none, which is
// what a template gives for no value.
func asCommand(v any) (words []string, err error) {
	switch v := v.(type) {
	case string:
		words, err = splitCommand(v)
	case []any:
		words, err = listedWords(v)
	default:
		err = wrongType(`a command in "quotes", or a list of its words`, v)
	}
	if err != nil || len(words) == 0 {
		return nil, err
	}
	switch program := words[0]; {
	case strings.TrimSpace(program) == "":
		return nil, errors.New("must start with a program")
	case strings.HasPrefix(program, "~"), strings.HasPrefix(program, "$"):
		return nil, errors.New("starts with '~' or '$', which pgha does not expand; write the path in full")
	case assignment.MatchString(program):
		return nil, errors.New("starts by setting a variable, but no shell runs it; put env in front")
	}
	return words, findTypography(words[0])
}

func listedWords(list []any) ([]string, error) {
	words := make([]string, len(list))
	for i, item := range list {
		word, ok := scalarText(item)
		if !ok {
			return nil, fmt.Errorf("word %d %w", i+1, wrongType(`text in "quotes"`, item))
		}
		if strings.ContainsRune(word, 0) {
			return nil, fmt.Errorf("word %d holds a zero byte; remove it", i+1)
		}
		words[i] = word
	}
	return words, nil
}

var (
	// asOperators makes the parser stop at more of what only a shell understands.
	asOperators = strings.NewReplacer("$", "|", "`", "|", "(", "|", ")", "|")
	// plainEscapes mean the same to the parser as to a shell. It reads others, such as \n, in its own way.
	plainEscapes = strings.NewReplacer(`\\`, "", `\"`, "")
)

func splitCommand(line string) ([]string, error) {
	line, err := asText(line)
	if err == nil {
		err = findTypography(line)
	}
	if err != nil {
		return nil, err
	}
	probe := shellwords.NewParser()
	if _, err := probe.Parse(asOperators.Replace(line)); err == nil && probe.Position >= 0 {
		return nil, errors.New("holds one of | & ; < > ( ) $ ` outside quotes, but no shell runs it; quote that, or put the command in a script")
	}
	words, err := shellwords.Parse(line)
	if err != nil {
		return nil, errors.New("has a quote that is not closed, or ends in a backslash")
	}
	literal := strings.Count(strings.Join(words, ""), `\`) == strings.Count(line, `\`)
	if !literal && strings.Contains(plainEscapes.Replace(line), `\`) {
		return nil, errors.New(`holds a backslash that can be read in two ways; put that word in 'single quotes', or write a list, as in ["program", "one word"]`)
	}
	return words, nil
}
