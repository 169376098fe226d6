//! A query at the node that was asked: who is to be in it, and what its answer says of them.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};

use super::fan_out::Gathering;
use super::reply_sink::ReplySink;
use crate::base::path;
use crate::cluster::hierarchy::{Share, SharedReadAssignment, SubQuery};
use crate::cluster::membership::{Member, NodeDescription, Roster};
use crate::daemon::Node;
use crate::query::{AnswerStatus, HopKind, NodeReport, Partial, Pattern, Plan, Source};

impl Node {
    pub async fn query(
        self: &Arc<Self>,
        mut plan: Arc<Plan>,
        globs: &[String],
        outlet: ReplySink,
    ) -> Result<Partial> {
        self.check_standing()?;
        let view = self.membership.view();
        let mut members = select(&view.roster, globs)?;
        if plan.source == Source::Objects {
            return self.query_objects(plan, &members, outlet).await;
        }
        let reads_xml = matches!(plan.source, Source::XmlElements(_));
        let readers = reads_xml.then(|| xml_readers(&members, &plan)).transpose()?;
        if let Some(readers) = &readers {
            members = readers.iter().collect();
        }
        let unified = super::subvolumes::unify(&members);
        if let Some(unified) = &unified {
            members = unified.iter().collect();
        }
        let began = Instant::now();
        let shared_roots = self.compare_roots(&members, &plan).await;
        let published = members;
        let members = shared_roots.rename(&published);
        if let Some(limit) = plan.budget.timeout {
            let left = limit.saturating_sub(began.elapsed()).max(Duration::from_millis(1));
            Arc::make_mut(&mut plan).budget.timeout = Some(left);
        }
        let (mut sharing, shares) = SharedReadAssignment::assign(members.clone(), &plan.paths);
        let shares: HashMap<_, _> =
            shares.into_iter().filter(|(_, it)| *it != Share::ALL).collect();

        // Whoever reads a shared file system is asked directly, so that another can stand in at once.
        let direct = sharing.readers_of_shared_paths();
        let charge = members.iter().map(|member| member.id).filter(|id| !direct.contains(id));
        let errand = SubQuery::initial(self.id, charge.collect());
        let direct = direct.into_iter().map(|node| SubQuery::direct(node, 1)).collect();
        let gathering = Gathering::new(self, &view.roster, plan.clone(), outlet, 0);
        let stand_in = |failed| sharing.reassign_from_failed(vec![failed]);
        let nothing = Partial::new(&plan);
        let mut merged = gathering.gather(nothing, &errand, direct, &shares, stand_in).await?;

        let awarded = self.award_offers(&mut merged, &published, &plan).await;
        if !awarded.is_empty() {
            let nobody = SubQuery::initial(self.id, Vec::new());
            let readers = awarded.keys().map(|&node| SubQuery::direct(node, 1)).collect();
            merged = gathering.gather(merged, &nobody, readers, &awarded, |_| Vec::new()).await?;
        }

        for member in members {
            let at = merged.nodes.binary_search_by(|report| report.name.cmp(&member.name));
            let report = at.ok().map(|at| &mut merged.nodes[at]);
            match report {
                // Roots may have private names, so ordinary users learn nothing of them.
                Some(report) if report.status == AnswerStatus::Answered => {
                    report.deferred.extend(sharing.deferred_paths(member));
                    if plan.caller.is_some() {
                        report.deferred.clear();
                    }
                }
                Some(NodeReport {
                    status: AnswerStatus::Skipped, catalog_age: Some(_), ..
                }) => {}
                _ => {
                    let may_have = |(_, given): &(u32, &Vec<u8>)| {
                        plan.caller.is_some() || member.has_root_overlapping(given)
                    };
                    merged
                        .paths_found
                        .extend((0..).zip(&plan.paths).filter(may_have).map(|it| it.0));
                }
            }
        }
        shared_roots.warn(&mut merged.nodes);
        let asked = || merged.route.iter().filter(|hop| hop.kind == HopKind::Asked);
        merged.cost.nodes_asked = asked().map(|hop| &hop.to).collect::<HashSet<_>>().len() as u32;
        let onward = asked().filter(|hop| hop.from != hop.to);
        merged.cost.hops = onward.map(|hop| hop.level + 1).max().unwrap_or(0);
        if plan.caller.is_some() {
            merged.route.clear();
        }
        Ok(merged)
    }
}

/// The members as they are to a search of documents: with only the roots that have opted in.
fn xml_readers(members: &[&Member], plan: &Plan) -> Result<Vec<Member>> {
    let narrow = |member: &&Member| {
        let mut description = NodeDescription::clone(&member.description);
        description.roots.retain(|root| root.reads_xml);
        Member { description: description.into(), ..Member::clone(member) }
    };
    let readers: Vec<Member> = members.iter().map(narrow).collect();
    ensure!(
        readers.iter().any(|member| !member.description.roots.is_empty()),
        "none of these nodes reads XML documents; start glanced with --xml, or use --local"
    );
    for given in plan.paths.iter().filter(|_| plan.caller.is_none()) {
        ensure!(
            readers.iter().any(|it| it.has_root_overlapping(given))
                || !members.iter().any(|it| it.has_root_overlapping(given)),
            "no root at {:?} has its XML documents read; set xml = true for it, or use --local",
            path::as_std_path(given)
        );
    }
    Ok(readers)
}

/// The members that any of the globs names, or all if there is none.
fn select<'a>(roster: &'a Roster, globs: &[String]) -> Result<Vec<&'a Member>> {
    let is_named = |pattern: &Pattern, member: &Member| {
        pattern.matches(member.name.as_bytes(), member.name.as_bytes())
    };
    let mut patterns = Vec::new();
    for glob in globs {
        let pattern = Pattern::glob(glob.as_bytes())?;
        if glob.is_empty() || !roster.members().any(|member| is_named(&pattern, member)) {
            ensure!(
                !glob.contains(['*', '?', '[']),
                "no node matches {glob:?}; `glance status` lists them"
            );
            roster.member_named(glob).map_err(|reason| anyhow!(reason))?;
        }
        patterns.push(pattern);
    }
    let is_wanted = |member: &&Member| {
        patterns.is_empty() || patterns.iter().any(|pattern| is_named(pattern, member))
    };
    Ok(roster.members().filter(is_wanted).collect())
}
