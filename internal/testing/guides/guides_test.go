//go:build unix

// Package guides_test does what the README and the guides tell a reader to do, and compares
// the output with what they show.
package guides_test

import (
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"testing"

	"github.com/quota/quota/internal/testing/kafkatest"
	"github.com/quota/quota/internal/testing/redistest"
	"github.com/quota/quota/internal/testing/servertest"
	"github.com/quota/quota/internal/testing/sqltest"
)

func TestGuides(t *testing.T) {
	servertest.Binary(t, "curl", "curl")
	bin := buildCommand(t)
	for page, prepare := range map[string]func(*reader){
		"README.md":                            writesGo,
		"docs/guides/limit-in-go.md":           writesGo,
		"docs/guides/limit-in-any-language.md": runsPython,
		"docs/guides/count-changes.md":         usesKcat,
		"docs/guides/reconcile-each-night.md":  hasPostgreSQL,
		"docs/guides/move-to-redis.md":         usesJQ,
		"docs/guides/operate.md":               (*reader).countsToday,
	} {
		t.Run(filepath.Base(page), func(t *testing.T) {
			t.Parallel()
			r := newReader(t, page, bin)
			for _, port := range []string{"7070", "8080", "9464"} {
				r.page = regexp.MustCompile(`\b`+port+`\b`).ReplaceAllString(r.page, strconv.Itoa(servertest.FreePort(t)))
			}
			r.replace("localhost:6379", redistest.Start(t).Addr)
			prepare(r)
			r.follow()
		})
	}
}

func writesGo(r *reader) {
	if os.Getenv("QUOTA_REQUIRE_SERVERS") == "" {
		r.Skip("go mod tidy needs the network; set QUOTA_REQUIRE_SERVERS=1 to run it")
	}
	r.countsToday()
}

func runsPython(r *reader) {
	servertest.Binary(r.T, "python3", "python3")
	r.countsToday()
}

func hasKafka(r *reader) {
	r.countsToday() // The status has the time.
	r.replace("localhost:9092", kafkatest.Start(r.T).ListenAddrs()[0])
}

func usesKcat(r *reader) {
	servertest.Binary(r.T, "kcat", "kcat")
	hasKafka(r)
}

func usesJQ(r *reader) {
	servertest.Binary(r.T, "jq", "jq")
	hasKafka(r)
}

func hasPostgreSQL(r *reader) {
	r.countsToday()
	servertest.Binary(r.T, "psql", "postgresql-client")
	r.replace("postgres://localhost/media", sqltest.PostgreSQL(r.T).URL)
}
