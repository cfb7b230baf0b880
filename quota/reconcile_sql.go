package main

import (
	"cmp"
	"context"
	"crypto/tls"
	"database/sql"
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/go-sql-driver/mysql"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/quota/quota/internal/cli/storeurl"
	"github.com/quota/quota/reconcile"
)

const databaseDialTimeout = 10 * time.Second

// A driver is what differs between the databases.
type driver struct {
	open func(u *url.URL, secure *tls.Config, getenv func(string) string) (*sql.DB, error)
	// zoneParam is the URL parameter with which users set the zone themselves.
	zoneParam string
	// These statements set the session's zone, by its name or its offset.
	setZone, setOffset string
}

var (
	mysqlDriver    = &driver{openMySQL, "time_zone", "SET time_zone = '%s'", "SET time_zone = '%s'"}
	postgresDriver = &driver{openPostgres, "timezone", "SET TIME ZONE '%s'", "SET TIME ZONE INTERVAL '%s' HOUR TO MINUTE"}

	drivers = map[string]*driver{"mysql": mysqlDriver, "mariadb": mysqlDriver, "postgres": postgresDriver, "postgresql": postgresDriver}
)

func isDatabase(arg string) bool {
	scheme, _, isURL := strings.Cut(arg, "://")
	return isURL && drivers[scheme] != nil
}

func openMySQL(u *url.URL, secure *tls.Config, getenv func(string) string) (*sql.DB, error) {
	config, err := mysql.ParseDSN("tcp(" + u.Host + ")/?" + strings.ReplaceAll(u.RawQuery, "/", "%2F"))
	if err != nil {
		return nil, err
	}
	password, _ := u.User.Password()
	config.User, config.Passwd = u.User.Username(), cmp.Or(password, getenv("MYSQL_PWD"))
	config.DBName, config.Logger = strings.TrimPrefix(u.Path, "/"), &mysql.NopLogger{}
	config.Timeout = cmp.Or(config.Timeout, databaseDialTimeout)
	if secure != nil {
		config.TLS, config.AllowFallbackToPlaintext = secure, false
	}
	connector, err := mysql.NewConnector(config)
	if err != nil {
		return nil, err
	}
	return sql.OpenDB(connector), nil
}

func openPostgres(u *url.URL, secure *tls.Config, _ func(string) string) (*sql.DB, error) {
	config, err := pgx.ParseConfig(u.String())
	if err != nil {
		return nil, cmp.Or(errors.Unwrap(err), errors.New("the URL has a setting that is not valid")) // Its own text quotes the URL.
	}
	config.ConnectTimeout = cmp.Or(config.ConnectTimeout, databaseDialTimeout)
	if secure != nil {
		secure.ServerName = cmp.Or(secure.ServerName, config.Host)
		config.TLSConfig, config.Fallbacks = secure, nil
	}
	return stdlib.OpenDB(*config), nil
}

// takeCommonParams takes out of u the parameters for TLS and the password that the
// URLs of Redis and Kafka have too. Without any for TLS it returns nil.
func takeCommonParams(u *url.URL) (*tls.Config, error) {
	var common, own []string
	for pair := range strings.SplitSeq(u.RawQuery, "&") {
		switch {
		case strings.HasPrefix(pair, "tls_"), strings.HasPrefix(pair, "password_file="):
			common = append(common, pair)
		case strings.HasPrefix(pair, "time_zone="): // whose + is no space
			own = append(own, strings.ReplaceAll(pair, "+", "%2B"))
		default:
			own = append(own, pair)
		}
	}
	if slices.ContainsFunc(common, func(pair string) bool { return strings.HasPrefix(pair, "tls_") }) {
		if mode := u.Query().Get("tls"); mode != "" && mode != "true" {
			return nil, errors.New("the tls_ parameters go with tls=true")
		}
		common, own = append(common, "tls=true"), slices.DeleteFunc(own, func(pair string) bool { return pair == "tls=true" })
	}
	u.RawQuery = strings.Join(own, "&")
	servers, err := storeurl.ParseServers("sql://host?"+strings.Join(common, "&"), "1", nil)
	if err != nil {
		return nil, err
	}
	password, err := servers.Password()
	if err != nil {
		return nil, err
	} else if password != "" {
		u.User = url.UserPassword(u.User.Username(), password)
	}
	return servers.TLS()
}

// database returns the source that runs the query on the database at raw.
func (j *reconcileJob) database(ctx context.Context, raw string) (reconcile.Source, error) {
	name := storeurl.Redact(raw)
	u, err := url.Parse(raw)
	switch {
	case err != nil || strings.Contains(u.Path+u.Fragment, "@") || u.User == nil && u.Path == "" && strings.Contains(u.RawQuery, "@"):
		return reconcile.Source{}, usagef("%s is no valid URL: in a password, write / as %%2F, ? as %%3F, # as %%23 and %% as %%25", name)
	case strings.TrimSpace(j.query) == "":
		return reconcile.Source{}, usagef("%s needs --query or --query-file", name)
	}
	d := drivers[u.Scheme]
	secure, err := takeCommonParams(u)
	if err != nil {
		return reconcile.Source{}, usagef("%s: %w", name, err)
	}
	db, err := d.open(u, secure, j.getenv)
	if err != nil {
		return reconcile.Source{}, usagef("%s: %w", name, err)
	}
	j.closers = append(j.closers, db.Close)
	db.SetMaxIdleConns(0) // One that waited through the scan may have been dropped.
	if err := db.PingContext(ctx); err != nil {
		return reconcile.Source{}, fmt.Errorf("%s: %w", name, err)
	}

	read := func(ctx context.Context, period reconcile.Period, emit func(reconcile.Record) error) error {
		conn, err := db.Conn(ctx)
		if err != nil {
			return err
		}
		defer conn.Close()
		zone := cmp.Or(j.layout.SourceLocation, period.Location)
		if own := u.Query().Get(d.zoneParam); own == "" {
			err = d.useZone(ctx, conn, period, zone)
		} else if !sameOffsets(own, zone, period) {
			j.warnings = append(j.warnings, fmt.Sprintf("%s sets the session's %s to %s, and its dates and times were read as those of %s. "+
				"If the query reads a column that has a zone, the days are wrong: leave %[2]s out, or give that zone as --source-tz", name, d.zoneParam, own, zone))
		}
		if err != nil {
			return err
		}
		tx, err := conn.BeginTx(ctx, &sql.TxOptions{ReadOnly: true})
		if err != nil {
			return err
		}
		defer tx.Rollback() //nolint:errcheck // It wrote nothing.
		return reconcile.Query(&j.layout, tx, j.query).Read(ctx, period, emit)
	}
	return reconcile.Source{Live: true, Read: func(ctx context.Context, period reconcile.Period, emit func(reconcile.Record) error) error {
		if err := read(ctx, period, emit); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		return nil
	}}, nil
}

// sameOffsets reports whether a zone's name, as a URL gives it, agrees with zone
// at both ends of a period.
func sameOffsets(name string, zone *time.Location, p reconcile.Period) bool {
	var named *time.Location
	return zoneValue{&named}.Set(strings.Trim(name, `'"`)) == nil &&
		p.From.Start(named).Equal(p.From.Start(zone)) && p.To.AddDays(1).Start(named).Equal(p.To.AddDays(1).Start(zone))
}

// useZone makes the database write times in the zone in which they are read. MySQL often knows no zone
// by name, and an offset does as well while the clocks do not change.
func (d *driver) useZone(ctx context.Context, conn *sql.Conn, p reconcile.Period, zone *time.Location) error {
	start, end := p.From.Start(p.Location).In(zone), p.To.AddDays(1).Start(p.Location)
	if _, change := start.ZoneBounds(); change.IsZero() || change.After(end) {
		_, err := conn.ExecContext(ctx, fmt.Sprintf(d.setOffset, start.Format("-07:00")))
		return err
	}
	if _, err := conn.ExecContext(ctx, fmt.Sprintf(d.setZone, strings.ReplaceAll(zone.String(), "'", "''"))); err != nil {
		return fmt.Errorf("the clocks of %s change in the period, and the database does not know that zone: "+
			"load its zone tables or, if the query reads no column that has a zone, add ?%s=%%27%%2B00:00%%27 to the URL: %w",
			zone, d.zoneParam, err)
	}
	return nil
}
