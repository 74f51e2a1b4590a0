// Package patroni turns the configuration of a Patroni member into a node file.
// Every key is mapped, or listed with the reason. Notes never repeat a value,
// which may be a password.
package patroni

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/BurntSushi/toml"

	"github.com/pgha/pgha/config"
)

// Result is a node file that has not been written yet.
type Result struct {
	NodeFile string
	Notes    []string

	path, dataDir string
	// apiPassword goes in a file of its own.
	apiPassword string
}

type importer struct {
	Result
	local, live tree
	// members are the names that Patroni knows.
	members []string
	// liveSockets is unix_socket_directories in the live settings.
	liveSockets string
	// out is the node file, by table and key.
	out map[string]any
	// refusals are the keys that safety rests on, and that pgha has no equivalent for.
	refusals []string
}

// Import reads Patroni's files at source, and its live settings. path is where the node file will be.
func Import(ctx context.Context, source, path string) (Result, error) {
	local, err := readTree(source)
	if err != nil {
		return Result{}, err
	}
	im := &importer{local: local, out: map[string]any{}}
	if im.path, err = filepath.Abs(path); err != nil {
		return Result{}, err
	}
	if im.dataDir = text(local.table("postgresql")["data_dir"]); !filepath.IsAbs(im.dataDir) {
		return Result{}, fmt.Errorf("%s needs postgresql.data_dir, as an absolute path", source)
	}
	if err := im.readLive(ctx); err != nil {
		return Result{}, err
	}
	if slices.ContainsFunc(os.Environ(), func(entry string) bool { return strings.HasPrefix(entry, "PATRONI_") }) {
		im.note("PATRONI_* variables", "are not read: check the node file against them")
	}
	im.findRefusals()
	for _, step := range []func(){im.settings, im.identity, im.server, im.api, im.tags, im.hooks, im.cloneMethods, im.host, im.listRest} {
		step()
	}
	if len(im.refusals) > 0 {
		return Result{}, fmt.Errorf("nothing was imported:\n%s", strings.Join(im.refusals, "\n"))
	}
	err = im.render()
	return im.Result, err
}

func (im *importer) note(key, format string, args ...any) {
	im.Notes = append(im.Notes, key+": "+fmt.Sprintf(format, args...))
}

func (im *importer) refuse(key, why string) { im.refusals = append(im.refusals, key+": "+why) }

// put sets a key of the node file, unless the value is empty text.
func (im *importer) put(table, key string, value any) {
	into := im.out
	if value == "" {
		return
	}
	if table != "" {
		if _, exists := im.out[table]; !exists {
			im.out[table] = map[string]any{}
		}
		into = im.out[table].(map[string]any)
	}
	into[key] = value
}

func (im *importer) findRefusals() {
	if len(im.local.table("citus")) > 0 {
		im.refuse("citus", "pgha does not tell a Citus coordinator of a new primary")
	}
	standby := im.live.table("standby_cluster")
	if text(standby["host"])+text(standby["port"])+text(standby["restore_command"]) != "" {
		im.refuse("standby_cluster", "pgha would promote a server beside the other cluster's primary. Promote this cluster with Patroni first")
	}
	if on, _ := flag(im.local.take("tags.nostream")); on {
		im.refuse("tags.nostream", "every standby of pgha streams. Remove the tag, or leave this host out")
	}
	if len(im.local.table("postgresql.bin_name")) > 0 {
		im.refuse("postgresql.bin_name", "pgha runs PostgreSQL's programs by their usual names")
	}
}

// render checks the node file as the agent will.
func (im *importer) render() error {
	var file strings.Builder
	file.WriteString("# Written by `pgha import patroni`.\n")
	encoder := toml.NewEncoder(&file)
	encoder.Indent = ""
	if err := encoder.Encode(im.out); err != nil {
		return err
	}
	im.NodeFile = file.String()
	if _, err := config.Parse(im.path, im.NodeFile); err != nil {
		_, cause, _ := strings.Cut(strings.TrimPrefix(err.Error(), im.path), ": ")
		return errors.New("nothing was imported, since in the node file " + cause)
	}
	return nil
}
