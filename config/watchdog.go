package config

// Watchdog is the [watchdog] table.
type Watchdog struct {
	Mode   string
	Device string
}

// The values of Watchdog.Mode.
const (
	WatchdogOff       = "off"
	WatchdogAutomatic = "automatic"
	WatchdogRequired  = "required"
)

func (w *Watchdog) keys(path parser[string]) []key {
	return []key{bind("watchdog.mode", &w.Mode, asWatchdogMode), bind("watchdog.device", &w.Device, path)}
}

// asWatchdogMode takes false too, which is what YAML makes of a bare off.
func asWatchdogMode(v any) (string, error) {
	if v == false {
		return WatchdogOff, nil
	}
	return oneOf(WatchdogOff, WatchdogAutomatic, WatchdogRequired)(v)
}
