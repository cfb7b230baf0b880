package pipelinetest

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/quota/quota/internal/testing/sqltest"
)

// MySQL starts a server with a binlog.
func MySQL(tb testing.TB) *sqltest.Server {
	tb.Helper()
	installation(tb)
	return sqltest.MySQL(tb, "--log-bin=binlog", "--server-id=1", "--sync-binlog=0", "--gtid-mode=ON", "--enforce-gtid-consistency=ON", "--default-time-zone=+00:00")
}

// PostgreSQL starts a server with logical decoding.
func PostgreSQL(tb testing.TB) *sqltest.Server {
	tb.Helper()
	installation(tb)
	return sqltest.PostgreSQL(tb, "--wal_level=logical", "--max_replication_slots=20", "--max_wal_senders=20", "--timezone=UTC")
}

// A Connector sends the changes of some tables to one topic.
type Connector struct {
	Database *sqltest.Server
	Tables   []string
	Topic    *Topic
	// Heartbeats adds a table, named as the first with _heartbeat, and changes it every second.
	Heartbeats bool
	// Settings go on top of those that docs/pipeline.md lists.
	Settings Settings
}

func (c Connector) settings(tb testing.TB, dir string, number int) Settings {
	database, err := url.Parse(c.Database.URL)
	require.NoError(tb, err)
	s := Settings{
		"name":              c.Topic.Name,
		"topic.prefix":      "server" + strconv.Itoa(number),
		"database.hostname": database.Hostname(),
		"database.port":     database.Port(),
		"database.user":     database.User.Username(),
		"database.password": sqltest.Password,
		"poll.interval.ms":  "50",

		"snapshot.mode":                             "no_data",
		"skipped.operations":                        "none",
		"decimal.handling.mode":                     "string",
		"value.converter":                           "org.apache.kafka.connect.json.JsonConverter",
		"value.converter.replace.null.with.default": "false",
		"transforms":                                "route",
		"transforms.route.type":                     "org.apache.kafka.connect.transforms.RegexRouter",
		"transforms.route.regex":                    `server\d+\..+`,
		"transforms.route.replacement":              c.Topic.Name,
	}
	schema := "media"
	if database.Scheme == "mysql" {
		s = s.with(Settings{
			"connector.class":                       "io.debezium.connector.mysql.MySqlConnector",
			"database.server.id":                    strconv.Itoa(100 + number),
			"connect.keep.alive.interval.ms":        "5000", // On an idle server, it has a heartbeat only this often.
			"include.schema.changes":                "false",
			"schema.history.internal":               "io.debezium.storage.file.history.FileSchemaHistory",
			"schema.history.internal.file.filename": filepath.Join(dir, c.Topic.Name+".history"),
		})
	} else {
		schema = "public"
		s = s.with(Settings{
			"connector.class":  "io.debezium.connector.postgresql.PostgresConnector",
			"database.dbname":  "postgres",
			"plugin.name":      "pgoutput",
			"publication.name": "slot" + strconv.Itoa(number),
			"slot.name":        "slot" + strconv.Itoa(number),
		})
	}
	tables := c.Tables
	if c.Heartbeats {
		heartbeat := c.Tables[0] + "_heartbeat"
		c.Database.Exec("CREATE TABLE "+heartbeat+" (id INT PRIMARY KEY, beats BIGINT)", "INSERT INTO "+heartbeat+" VALUES (1, 0)")
		tables = append([]string{heartbeat}, tables...)
		s["heartbeat.interval.ms"] = "1000"
		s["heartbeat.action.query"] = "UPDATE " + schema + "." + heartbeat + " SET beats = beats + 1"
	}
	s["table.include.list"] = regexp.QuoteMeta(schema+".") + "(" + strings.Join(tables, "|") + ")"
	return s.with(c.Settings)
}

// Connect is a standalone worker. It saves its offsets only every few seconds, so after a
// kill it sends some changes again.
type Connect struct {
	*Process
	addr string
	// changing is held until a connector has its new state. A standalone worker deadlocks
	// if it is asked for a second change meanwhile.
	changing sync.Mutex
}

// StartConnect runs connectors until the test ends. It returns once they are past their
// snapshots, so that every later change is streamed.
func StartConnect(tb testing.TB, kafka *Kafka, connectors ...Connector) *Connect {
	tb.Helper()
	dir, c := tb.TempDir(), &Connect{addr: freeAddr(tb)}
	files := []string{Settings{
		"bootstrap.servers":            kafka.Addr,
		"listeners":                    "http://" + c.addr,
		"rest.advertised.host.name":    "127.0.0.1",
		"plugin.path":                  filepath.Join(installation(tb), "plugins"),
		"plugin.discovery":             "service_load",
		"key.converter":                "org.apache.kafka.connect.json.JsonConverter",
		"value.converter":              "org.apache.kafka.connect.json.JsonConverter",
		"offset.storage.file.filename": filepath.Join(dir, "offsets"),
		"offset.flush.interval.ms":     "3000",
	}.write(tb, dir, "worker.properties")}
	for i, connector := range connectors {
		// Debezium's own heartbeats save an offset before the first change.
		settings := Settings{"heartbeat.interval.ms": "1000"}.with(connector.settings(tb, dir, i))
		files = append(files, settings.write(tb, dir, connector.Topic.Name+".properties"))
	}
	c.Process = Start(tb, dir, java(tb, "lib", "org.apache.kafka.connect.cli.ConnectStandalone", files...)...)
	for _, connector := range connectors {
		c.Await("the connector streams", func() error { return c.checkStreaming(connector.Topic.Name) })
	}
	return c
}

// Offsets are a connector's saved place in its database's log.
type Offsets struct {
	Offsets []struct {
		Partition map[string]json.RawMessage `json:"partition"`
		Offset    map[string]json.RawMessage `json:"offset"`
	} `json:"offsets"`
}

func (c *Connect) checkStreaming(name string) error {
	var saved Offsets
	if err := c.call(http.MethodGet, name+"/offsets", nil, &saved); err != nil {
		return err
	}
	if len(saved.Offsets) == 0 || saved.Offsets[0].Offset["snapshot"] != nil && string(saved.Offsets[0].Offset["snapshot_completed"]) != "true" {
		return fmt.Errorf("its offsets are %s", saved.Offsets)
	}
	return nil
}

// Stop ends the connector of a topic until Resume, and returns its offsets.
func (c *Connect) Stop(tb testing.TB, topic *Topic) (saved Offsets) {
	c.changing.Lock()
	defer c.changing.Unlock()
	require.NoError(tb, c.call(http.MethodPut, topic.Name+"/stop", nil, nil))
	c.awaitStates(tb, topic, "STOPPED")
	require.NoError(tb, c.call(http.MethodGet, topic.Name+"/offsets", nil, &saved))
	return saved
}

// Resume starts a stopped connector from some offsets. With old ones, it sends changes
// again as it would after a crash.
func (c *Connect) Resume(tb testing.TB, topic *Topic, from Offsets) {
	c.changing.Lock()
	defer c.changing.Unlock()
	body, err := json.Marshal(from)
	require.NoError(tb, err)
	require.NoError(tb, c.call(http.MethodPatch, topic.Name+"/offsets", body, nil))
	require.NoError(tb, c.call(http.MethodPut, topic.Name+"/resume", nil, nil))
	c.awaitStates(tb, topic, "RUNNING", "RUNNING")
}

// awaitStates takes that of the connector, and then those of its tasks.
func (c *Connect) awaitStates(tb testing.TB, topic *Topic, want ...string) {
	c.await(tb, "the connector is "+want[0], func() error {
		var status struct {
			Connector struct{ State string }
			Tasks     []struct{ State string }
		}
		if err := c.call(http.MethodGet, topic.Name+"/status", nil, &status); err != nil {
			return err
		}
		states := []string{status.Connector.State}
		for _, task := range status.Tasks {
			states = append(states, task.State)
		}
		if !slices.Equal(states, want) {
			return fmt.Errorf("its states are %v", states)
		}
		return nil
	})
}

// call decodes the answer into result, unless that is nil.
func (c *Connect) call(method, path string, body []byte, result any) error {
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, method, "http://"+c.addr+"/connectors/"+path, bytes.NewReader(body))
	if err != nil {
		return err
	}
	request.Header.Set("Content-Type", "application/json")
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode >= http.StatusMultipleChoices {
		cause, _ := io.ReadAll(response.Body)
		return fmt.Errorf("%s: %s", response.Status, cause)
	}
	if result == nil {
		return nil
	}
	return json.NewDecoder(response.Body).Decode(result)
}
