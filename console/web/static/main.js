// Which command feeds which panel, and every how many seconds.

import { showAnalysis } from "./analysis.js";
import { showMigration } from "./migration.js";
import { showFindings } from "./findings.js";
import { showGroups, showProxies } from "./members.js";
import { showHistory, showHotKeys, showSlowLog } from "./logs.js";
import { showSlots } from "./slots.js";
import { showCommands, showTraffic } from "./traffic.js";
import { watch } from "./watch.js";

watch("slots", 1, showSlots);
watch("servers", 1, showGroups);
watch("traffic", 1, showTraffic, showCommands);
watch("migrate status", 1, showMigration);
watch("proxy", 2, showProxies);
watch("hotkeys", 3, showHotKeys);
watch("slowlog", 3, showSlowLog);
watch("history", 3, showHistory);
watch("check", 10, showFindings);
watch("analyze --last", 10, showAnalysis);
